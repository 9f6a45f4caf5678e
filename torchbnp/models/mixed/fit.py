"""What users ask of a fitted linear mixed model."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbnp.base.errors import InputError
from torchbnp.base.named import Named
from torchbnp.components.covariances import whitening_of
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import read_covariates_like
from torchbnp.data.structures.panel import Panel
from torchbnp.modelling.draws import ALL
from torchbnp.modelling.regressor import Groups, Regressor
from torchbnp.modelling.table_making import NamedTables
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, law_mixture
from torchbnp.models.mixed.designs import Designs
from torchbnp.models.mixed.effects_fit import EffectsFit
from torchbnp.models.mixed.multilevel.intake import Level, grouping_key
from torchbnp.models.mixed.multilevel.regressor import GroupedRegressor
from torchbnp.models.mixed.problem import MixedProblem
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.rows.allocation.reference import log_densities, log_determinant
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import pointwise_table, row_blocks
from torchbnp.posterior.predictive import pooled
from torchbnp.reporting.results import Results, Tables, component_results

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

SUBJECT_DRAWS, NEW_SUBJECT_DRAWS = 1000, 500
FAR_WIDER, FAR_SHARE = 2, 0.02


class MixedFit(EffectsFit):
    """The fit of a mixed model with one grouping factor and a continuous response.

    >>> frame = torchbnp.example_data("random_effects")  # simulated
    >>> columns = {"response": "equal", "subject": "subject", "fixed": "time", "random": "time"}
    >>> model = torchbnp.LinearMixedModel(**columns, effects="mean_constrained")
    >>> fit = model.fit(frame)
    """

    problem: MixedProblem
    cells_per_row = 4

    def subject_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """Each fitted subject's random effects.

        interval: the probability between `lower` and `upper`.

        Returns a table of `subject`, `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.subject_effects()
        """
        problem = self.problem
        labels = pd.DataFrame({"subject": problem.data.subjects}).merge(
            pd.DataFrame({"term": problem.random.terms}), "cross"
        )
        return self.draws.bands(self.draws.tensor("subjects") @ problem.effects_to_user.T, labels, interval)

    def components(self, interval: float = 0.9) -> pd.DataFrame:
        """The weight, means, sds and correlations of the effects' components, as in Tables 4.1 and 4.2 of Bao (2016).

        In each draw they are numbered by decreasing weight, so two of like weight blur into each other.

        interval: the probability between `lower` and `upper`.

        Returns a table of `component`, `parameter`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.components()
        """
        return self._components(self._effects(ALL), self.problem.random.terms, interval)

    def joint_density(self, terms: Sequence[str] | None = None, interval: float = 0.9) -> pd.DataFrame:
        """Of two random terms' effects, by default the first two.

        terms: two of the random terms.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `value`, `other_variable`, `other_value`, `mean`, `lower`, `upper` and
        diagnostics.

        >>> fit.joint_density()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        return self._surface(self._effects(kept), self.problem.random.terms, terms, interval, kept)

    def predictive_distribution(self, data: pd.DataFrame, *, groups: Groups | None = None) -> Distribution:
        """The posterior predictive distribution of a new subject's response, as a Pyro mixture for each row.

        data: new rows, with the fitted columns.
        groups: "fitted", "new" or "none" gives a mixture of numbers, as the other models do, and not of vectors.

        Returns the distribution.

        >>> fit.predictive_distribution(frame.head(3))
        """
        if groups:
            return super().predictive_distribution(data, groups=groups)
        problem, kept = self.problem, self.draws.thinned(NEW_SUBJECT_DRAWS)
        record = self.draws.records(kept)
        rows = read_covariates_like(Table.of(data), problem.data.frame.iloc[:, 1:])
        fixed = torch.from_numpy(problem.fixed.matrix(rows))
        random = torch.from_numpy(problem.random.matrix(rows))
        # Axes: chain, draw, row, the effects' component, the errors' component.
        effect_means = torch.einsum("cdkj,rj->cdrk", record["effects_means"], random)
        effect_variances = torch.einsum("cdkij,ri,rj->cdrk", record["effects_covariances"], random, random)
        means = (record["coefficients"] @ fixed.T)[..., None] + effect_means
        means = means[..., None] + record["errors_means"][:, :, None, None, :, 0]
        variances = effect_variances[..., None] + record["errors_covariances"][:, :, None, None, :, 0, 0]
        log_weights = (
            record["effects_log_weights"][:, :, None, :, None] + record["errors_log_weights"][:, :, None, None]
        )
        pairs = GaussianMixture(log_weights, means[..., None], variances[..., None, None])
        mixture = pairs.map(lambda tensor: tensor.flatten(3, 4))
        return pooled(mixture.rescaled(problem.column.centre, problem.errors_to_user[0]), self.draws.weights(kept))

    def pointwise_by_subject(self) -> pd.DataFrame:
        """As `pointwise`, but leaving out whole subjects, whose effects are integrated out. Needs normal errors.

        Returns a table of `subject`, `log_cpo`, `log_density`, `penalty` and `pareto_k`.

        >>> fit.pointwise_by_subject()
        """
        problem, kept = self.problem, self.draws.thinned(SUBJECT_DRAWS)
        if problem.model.errors.kind != "gaussian":
            raise InputError("the criteria by subject need gaussian errors; use those by row")
        record = {name: values.flatten(0, 1) for name, values in self.draws.records(kept).items()}
        designs, response = problem.designs(problem.data), problem.response(problem.data)
        per_draw = 16 * (len(response) + record["effects_covariances"][0].numel() * len(designs.gram))
        parts = [
            _log_marginals(designs, response, {name: values[block] for name, values in record.items()})
            for block in row_blocks(len(record["subjects"]), per_draw)
        ]
        found = torch.cat(parts) - designs.subject.bincount() * math.log(problem.column.scale)
        return pointwise_table({"subject": problem.data.subjects}, [found[None]], self.draws.weights(kept))

    def _marginals(self, kept: slice) -> dict[str, GaussianMixture]:
        effects = self._effects(kept)
        mixtures = {term: effects.marginal([j]) for j, term in enumerate(self.problem.random.terms)}
        return mixtures | {"error": law_mixture(self.draws.records(kept), "errors", self.problem.errors_to_user)}

    def _effects(self, kept: slice) -> GaussianMixture:
        return law_mixture(self.draws.records(kept), "effects", self.problem.effects_to_user)

    def likelihood_draws(self, rows: Panel) -> slice:
        return ALL

    def row_log_likelihoods(self, rows: Panel, kept: slice) -> Tensor:
        """Given the subjects' effects."""
        problem = self.problem
        record = {name: values.flatten(0, 1) for name, values in self.draws.records(kept).items()}
        residuals = problem.response(rows) - problem.designs(rows).fitted(record["coefficients"], record["subjects"])
        law = record["errors_log_weights"], record["errors_means"], whitening_of(record["errors_covariances"])
        found = log_densities(residuals[:, None], *law) - math.log(problem.column.scale)
        return found.unflatten(0, (self.posterior.sizes["chain"], -1))

    def model_warnings(self) -> list[str]:
        messages = self._law_warnings(("effects", "errors"))
        if self.problem.model.effects.kind == "mean_constrained":
            spreads = self._effects(slice(None)).covariance().diagonal(dim1=2, dim2=3).sqrt()
            own = (self.draws.tensor("subjects") @ self.problem.effects_to_user.T).std(2)
            if (share := float((spreads > FAR_WIDER * own).any(2).double().mean())) > FAR_SHARE:
                messages.append(
                    f"Empty components lie far from every subject in {share:.0%} of the draws, and balance the others' "
                    "mean. That widens the effects' sds and the fixed effects that have a random term, as the prior "
                    "allows. To rule it out, lower model.effects.components, or give model.effects.probability a "
                    "prior on smaller values."
                )
        return messages

    def tables(self, interval: float) -> NamedTables:
        yield "fixed_effects", self.fixed_effects(interval)
        yield "variance_components", self.variance_components(interval)
        yield from self._covariate_tables(interval)
        yield "density", self.density(interval=interval)
        if self._mixtures(slice(1)):
            yield "shapes", self.shapes(interval)
        yield "subject_effects", self.subject_effects(interval)
        yield self._judged_fitted(interval)
        if len(self.problem.random.terms) > 1:
            yield "joint_density", self.joint_density(interval=interval)
        if self.model.errors.kind == "gaussian":
            yield "pointwise_by_subject", self.pointwise_by_subject()

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        if self.model.effects.kind != "gaussian":
            results.add(component_results(self.components(interval)))
        results.metrics["subjects"] = len(self.problem.data.subjects)
        if "pointwise_by_subject" in results.tables:
            results.metrics["lpml_by_subject"] = results.tables["pointwise_by_subject"]["log_cpo"].sum()
        return results

    @cached_property
    def _regressors(self) -> list[Regressor]:
        problem, (factor,) = self.problem, self.model._factors
        frame = problem.data.frame.rename(columns={factor.name: grouping_key(factor.name)})
        groups = pd.MultiIndex.from_arrays([np.arange(len(problem.data.subjects))])
        level = Level(factor.name, factor, problem.random, groups, problem.data.subjects)
        return [GroupedRegressor(problem, [level], [""], frame, self.draws)]

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixed.figures import observed_charts

        yield from super().charts(tables, interval)
        yield from observed_charts(self.problem.data)


def _log_marginals(designs: Designs, response: Tensor, record: Named) -> Tensor:
    """Of each subject's rows, with its effects integrated out of each component: (draw, subject)."""
    variance, residuals = record["errors_covariances"][:, :, 0], response - record["coefficients"] @ designs.fixed.T
    means, factor = record["effects_means"][:, None, ..., None], torch.linalg.cholesky(record["effects_covariances"])
    gram = designs.gram[:, None, :, designs.fixed.shape[1] :] / variance[..., None, None]
    score = (designs.by_subject(residuals[..., None] * designs.random) / variance)[:, :, None, :, None]
    root = torch.linalg.cholesky(torch.eye(gram.shape[-1]) + factor[:, None].mT @ gram @ factor[:, None])
    explained = torch.linalg.solve_triangular(root, factor[:, None].mT @ (score - gram @ means), upper=False)
    gain = (means * (score - gram @ means / 2) + explained.square() / 2).sum((3, 4)) - log_determinant(root)
    plain = designs.by_subject((residuals.square() / variance[:, 0] + variance[:, 0].log()) / 2 + LOG_ROOT_TWO_PI)
    return (record["effects_log_weights"][:, None] + gain).logsumexp(2) - plain

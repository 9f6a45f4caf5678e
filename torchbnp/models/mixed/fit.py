"""What users ask of a fitted linear mixed model."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.components.covariances import whitening_of
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import find_identifiers, read_covariates_like
from torchbnp.data.structures.panel import Panel
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.errors import InputError
from torchbnp.modelling.fit import Results, Tables
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, ZeroMeanFit, law_mixture
from torchbnp.models.mixed.kernel import Designs
from torchbnp.named import Named
from torchbnp.ops.allocation.reference import log_densities, log_determinant
from torchbnp.ops.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import pointwise_table, row_blocks

if TYPE_CHECKING:
    from torchbnp.models.mixed.problem import MixedProblem
    from torchbnp.plots.chart import Chart

SUBJECT_DRAWS = 1000
FAR_WIDER, FAR_SHARE = 2, 0.02


class MixedFit(ZeroMeanFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    `criteria` leaves out one row at a time, and keeps its subject's other rows.
    """

    _problem: "MixedProblem"

    def fixed_effects(self, interval: float = 0.9) -> pd.DataFrame:
        labels = pd.DataFrame({"term": self._problem.fixed.terms})
        table = self._table(self._problem.to_user(self._tensor("coefficients")), labels, interval)
        return table[list(dict.fromkeys(["term", "mean", "sd", *table]))]

    def variance_components(self, interval: float = 0.9) -> pd.DataFrame:
        """The standard deviations of the errors and the random effects, and the latter's correlations."""
        table = self.estimates(interval)
        return table[table["parameter"].str.match("residual_sd|effect_")].reset_index(drop=True)

    def subject_effects(self, interval: float = 0.9) -> pd.DataFrame:
        problem = self._problem
        labels = pd.DataFrame({"subject": problem.data.subjects}).merge(
            pd.DataFrame({"term": problem.random.terms}), "cross"
        )
        return self._table(self._tensor("subjects") @ problem.effects_to_user.T, labels, interval)

    def density(self, variable: str | None = None, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of one random term's effects, or of the `error`. By default of all."""
        kept, terms = self._thinned(DENSITY_DRAWS), self._problem.random.terms
        effects = self._effects(kept)
        mixtures = {term: effects.marginal([j]) for j, term in enumerate(terms)}
        mixtures["error"] = law_mixture(self._records(kept), "errors", self._problem.errors_to_user)
        return self._densities(mixtures, variable, values, interval, kept)

    def joint_density(self, terms: Sequence[str] | None = None, interval: float = 0.9) -> pd.DataFrame:
        """Of two random terms' effects, by default the first two."""
        kept = self._thinned(DENSITY_DRAWS)
        return self._surface(self._effects(kept), self._problem.random.terms, terms, interval, kept)

    def predict(self, data: pd.DataFrame, *, errors: bool = True, interval: float = 0.9) -> pd.DataFrame:
        """New measurements, or without `errors` their subjects' expected values.

        A subject that was not fitted, or a missing one, is `new`: its effects come from their distribution.
        """
        problem, table, rng = self._problem, Table.of(data), torch.Generator().manual_seed(0)
        rows, kept = read_covariates_like(table, problem.data.frame.iloc[:, 1:]), self._thinned(DENSITY_DRAWS)
        subject, record = np.full(len(rows), -1), self._records(kept)
        if table.has(problem.model.subject):
            subject = find_identifiers(table, problem.model.subject, problem.data.subjects)
        fixed, random = (torch.from_numpy(design.matrix(rows)) for design in (problem.fixed, problem.random))
        new, noise = (
            law_mixture(record, law, torch.eye(size).double())
            for law, size in (("effects", random.shape[1]), ("errors", 1))
        )
        effects, tables = torch.cat([record["subjects"], new.sample(1, rng)], 2), []
        labels = pd.DataFrame({"row": data.index.to_flat_index(), "new_subject": subject < 0})
        for block in row_blocks(len(rows), effects[:, :, 0].numel()):
            values = record["coefficients"] @ fixed[block].T + (effects[:, :, subject[block]] * random[block]).sum(3)
            values = values + noise.sample(len(block), rng)[..., 0] if errors else values
            tables.append(
                self._table(problem.column.centre + problem.column.scale * values, labels.iloc[block], interval, kept)
            )
        return aligned_with(pd.concat(tables), data.index)

    def pointwise_by_subject(self) -> pd.DataFrame:
        """As `pointwise`, but leaving out whole subjects, whose effects are integrated out. Needs normal errors."""
        problem, kept = self._problem, self._thinned(SUBJECT_DRAWS)
        if problem.model.errors.kind != "gaussian":
            raise InputError("the criteria by subject need gaussian errors; use those by row")
        record = {name: values.flatten(0, 1) for name, values in self._records(kept).items()}
        designs, response = problem.designs(problem.data), problem.response(problem.data)
        per_draw = 16 * (len(response) + record["effects_covariances"][0].numel() * len(designs.gram))
        parts = [
            _log_marginals(designs, response, {name: values[block] for name, values in record.items()})
            for block in row_blocks(len(record["subjects"]), per_draw)
        ]
        found = torch.cat(parts) - designs.subject.bincount() * math.log(problem.column.scale)
        return pointwise_table({"subject": problem.data.subjects}, [found[None]], self._draw_weights(kept))

    def _effects(self, kept: slice) -> GaussianMixture:
        return law_mixture(self._records(kept), "effects", self._problem.effects_to_user)

    def _log_likelihoods(self, data: Panel) -> Iterator[Tensor]:
        problem, record = self._problem, {name: values.flatten(0, 1) for name, values in self._records().items()}
        designs, response = problem.designs(data), problem.response(data)
        law = record["errors_log_weights"], record["errors_means"], whitening_of(record["errors_covariances"])
        for block in row_blocks(len(data), record["subjects"][:, 0].numel()):
            effects = (record["subjects"][:, designs.subject[block]] * designs.random[block]).sum(2)
            residuals = response[block] - record["coefficients"] @ designs.fixed[block].T - effects
            found = log_densities(residuals[:, None], *law) - math.log(problem.column.scale)
            yield found.unflatten(0, (self.posterior.sizes["chain"], -1))

    @cached_property
    def _pointwise(self) -> pd.DataFrame:
        data = self._problem.data
        return pointwise_table({"row": data.response.position}, self._log_likelihoods(data), self._draw_weights())

    def _holdout_results(self, held: Panel) -> Results:
        return self._scored_rows({"row": held.response.position}, self._log_likelihoods(held), slice(None))

    def _model_warnings(self) -> list[str]:
        messages = self._law_warnings(("effects", "errors"))
        if self._problem.model.effects.kind == "mean_constrained":
            spreads = self._effects(slice(None)).covariance().diagonal(dim1=2, dim2=3).sqrt()
            own = (self._tensor("subjects") @ self._problem.effects_to_user.T).std(2)
            if (share := float((spreads > FAR_WIDER * own).any(2).double().mean())) > FAR_SHARE:
                messages.append(
                    f"Empty components lie far from every subject in {share:.0%} of the draws, and balance the others' "
                    "mean. That widens the effects' sds and the fixed effects that have a random term, as the prior "
                    "allows. To rule it out, lower model.effects.components, or give model.effects.probability a "
                    "prior on smaller values."
                )
        return messages

    def _results(self, interval: float) -> Results:
        problem = self._problem
        metrics = self.criteria() | {"subjects": len(problem.data.subjects)}
        tables = self._preview(interval) | {
            "variance_components": self.variance_components(interval),
            "density": self.density(interval=interval),
            "subject_effects": self.subject_effects(interval),
            "fitted": self._fitted(interval),
            "pointwise": self._pointwise,
        }
        if len(problem.random.terms) > 1:
            tables["joint_density"] = self.joint_density(interval=interval)
        if problem.model.errors.kind == "gaussian":
            tables["pointwise_by_subject"] = self.pointwise_by_subject()
            metrics["lpml_by_subject"] = tables["pointwise_by_subject"]["log_cpo"].sum()
        return Results(tables, metrics, self._model_warnings())

    def _fitted(self, interval: float) -> pd.DataFrame:
        data = self._problem.data
        table = self.predict(data.frame.set_axis(data.response.position), errors=False, interval=interval)
        return table.drop(columns="new_subject").reset_index(drop=True).assign(observed=data.response.recorded[:, 0])

    def _preview(self, interval: float) -> Tables:
        return {"fixed_effects": self.fixed_effects(interval)}

    def _charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixed.figures import charts

        return charts(tables, interval)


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

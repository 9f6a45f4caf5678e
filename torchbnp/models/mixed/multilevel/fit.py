"""What users ask of a fitted mixed model that has several factors or a latent response."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import find_identifiers, read_covariates_like
from torchbnp.data.structures.regression import RegressionData
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.modelling.draws import ALL
from torchbnp.modelling.fit import NamedTables
from torchbnp.modelling.problem import recorded_from
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, law_mixture
from torchbnp.models.mixed.effects_fit import EffectsFit
from torchbnp.models.mixed.multilevel.intake import grouping_key
from torchbnp.models.mixed.multilevel.problem import MultilevelProblem
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI, log_normal_mass, normal_masses
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import row_blocks
from torchbnp.reporting.results import Results, component_results

ROW_DRAWS = 1000


class MultilevelFit(EffectsFit):
    """With several factors, a random term is named after its factor, as in "school, time".

    An ordinal response's effects are on the scale of its errors, whose sd is 1.

    >>> frame = torchbnp.example_data("grunfeld")
    >>> formula = "log_invest ~ log_value + (1 + log_value | firm) + (1 | year)"
    >>> fit = torchbnp.LinearMixedModel(formula=formula, factor_effects={"firm": "dirichlet"}).fit(frame)
    >>> ratings = torchbnp.LinearMixedModel(formula="left_right ~ placed + (1 | voter)", response_type="ordinal")
    """

    problem: MultilevelProblem
    cells_per_row = 60

    def subject_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """Each group's effects, for every `factor`. A nested group's label joins its columns' with ":".

        interval: the probability between `lower` and `upper`.

        Returns a table of `factor`, `subject`, `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.subject_effects()
        """
        tables = []
        for f, level in enumerate(self.problem.levels):
            labels = pd.DataFrame({"factor": level.name, "subject": level.labels})
            labels = labels.merge(pd.DataFrame({"term": level.design.terms}), "cross")
            values = self.draws.tensor(f"subjects_{f}") @ self.problem.effects_to_user(f).T
            tables.append(self.draws.bands(values, labels, interval))
        return pd.concat(tables, ignore_index=True)

    def components(self, interval: float = 0.9) -> pd.DataFrame:
        """The weight, means, sds and correlations of each factor's components, by decreasing weight in each draw.

        interval: the probability between `lower` and `upper`.

        Returns a table of `factor`, `component`, `parameter`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.components()
        """
        tables = {
            level.name: self._components(self.problem.effects(self.draws.records(), f), level.design.terms, interval)
            for f, level in enumerate(self.problem.levels)
        }
        return pd.concat(tables, names=["factor"]).reset_index("factor").reset_index(drop=True)

    def joint_density(
        self, terms: list[str] | None = None, interval: float = 0.9, *, factor: str | None = None
    ) -> pd.DataFrame:
        """Of two random terms' effects, by default the first two of the first factor that has two.

        terms: two of the random terms.
        interval: the probability between `lower` and `upper`.
        factor: the grouping factor.

        Returns a table of `variable`, `value`, `other_variable`, `other_value`, `mean`, `lower`, `upper` and
        diagnostics.

        >>> fit.joint_density()
        """
        levels, kept = {level.name: level for level in self.problem.levels}, self.draws.thinned(DENSITY_DRAWS)
        factor = factor or max(levels, key=lambda name: len(levels[name].design.terms) > 1)
        if factor not in levels:
            raise InputError(f"'{factor}' is not a grouping factor; {suggestion(factor, levels)}")
        effects = self.problem.effects(self.draws.records(kept), list(levels).index(factor))
        return self._surface(effects, levels[factor].design.terms, terms, interval, kept)

    def predict(self, data: pd.DataFrame, *, errors: bool = True, interval: float = 0.9) -> pd.DataFrame:
        """New uncensored measurements, or without `errors` their expected values; or each level's probability.

        A group that was not fitted, or a missing one, is `new`: its effects come from their distribution.

        data: new rows, with the fitted columns.
        errors: whether to add the measurement's error.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `new_subject`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        table, frame = Table.of(data), self.problem.whole.frame
        rows = read_covariates_like(table, frame[self.model._covariates()])
        codes = {
            name: find_identifiers(table, name, list(frame[grouping_key(name)].cat.categories))
            if table.has(name)
            else np.full(len(rows), -1)
            for name in self.model._grouping_columns()
        }
        groups = [level.find([codes[name] for name in level.factor.columns]) for level in self.problem.levels]
        labels = pd.DataFrame({"row": table.row_labels.to_flat_index(), "new_subject": np.min(groups, 0) < 0})
        return aligned_with(self._predicted(rows, groups, labels, errors, interval), table.row_labels)

    def level_shares(self, interval: float = 0.9) -> pd.DataFrame:
        """The share of the fitted rows that the model expects at each level, beside the `observed` one.

        interval: the probability between `lower` and `upper`.

        Returns a table of `level`, `mean`, `lower`, `upper`, `observed` and diagnostics.

        >>> ratings.fit(torchbnp.example_data("placements")).level_shares()
        """
        data, labels, kept = self.problem.data, self.problem.column.labels, self.draws.thinned(ROW_DRAWS)
        if not labels:
            raise InputError("only an ordinal response has levels")
        blocks = self._linear_blocks(data.frame, self._groups(data.frame), kept)
        shares = sum(self._probabilities(linear, kept).sum(2) for _, linear in blocks) / len(data)
        table = self.draws.bands(torch.as_tensor(shares), {"level": labels}, interval, kept)
        return table.assign(
            observed=np.bincount(data.response.recorded[:, 0].astype(int), minlength=len(labels)) / len(data)
        )

    def _groups(self, frame: pd.DataFrame) -> list[np.ndarray]:
        return [level.index(frame) for level in self.problem.levels]

    def _linear_blocks(
        self, rows: pd.DataFrame, groups: list[np.ndarray], kept: slice
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Blocks of rows, with their standard expected values: (chain, draw, row)."""
        problem, record, rng = self.problem, self.draws.records(kept), torch.Generator().manual_seed(0)
        fixed = torch.from_numpy(problem.fixed.matrix(rows))
        random = [torch.from_numpy(level.design.matrix(rows)) for level in problem.levels]
        effects = [record[f"subjects_{f}"] for f in range(len(random))]
        for f in (f for f, index in enumerate(groups) if (index < 0).any()):
            new = law_mixture(record, f"effects_{f}", torch.eye(random[f].shape[1]).double()).sample(1, rng)
            effects[f] = torch.cat([effects[f], new], 2)
        for block in row_blocks(len(rows), self.cells_per_row * len(self.draws.weights(kept))):
            parts = (
                (each[:, :, index[block]] * terms[block]).sum(3)
                for each, index, terms in zip(effects, groups, random, strict=True)
            )
            yield block, sum(parts, record["coefficients"] @ fixed[block].T)

    def _predicted(
        self, rows: pd.DataFrame, groups: list[np.ndarray], labels: pd.DataFrame, errors: bool, interval: float
    ) -> pd.DataFrame:
        column, kept, rng = self.problem.column, self.draws.thinned(DENSITY_DRAWS), torch.Generator().manual_seed(1)
        noise, tables = law_mixture(self.draws.records(kept), "errors", self.problem.errors_to_user), []
        for block, linear in self._linear_blocks(rows, groups, kept):
            own, values = labels.iloc[block], column.centre + column.scale * linear
            if column.labels:
                own, values = (
                    own.merge(pd.DataFrame({"level": column.labels}), "cross"),
                    self._probabilities(linear, kept),
                )
            elif errors:
                values = values + noise.sample(len(block), rng)[..., 0]
            tables.append(self.draws.bands(values, own, interval, kept))
        return pd.concat(tables, ignore_index=True)

    def _edges(self, kept: slice) -> Tensor:
        return pad(pad(self.draws.tensor("cutoffs", kept), (1, 0), value=-torch.inf), (0, 1), value=torch.inf)

    def _probabilities(self, linear: Tensor, kept: slice) -> Tensor:
        return normal_masses(self._edges(kept)[:, :, None] - linear[..., None])

    def _marginals(self, kept: slice) -> dict[str, GaussianMixture]:
        problem, record = self.problem, self.draws.records(kept)
        mixtures: dict[str, GaussianMixture] = {}
        for f, level in enumerate(problem.levels):
            effects, prefix = problem.effects(record, f), f"{level.name}, " * (len(problem.levels) > 1)
            mixtures |= {prefix + term: effects.marginal([j]) for j, term in enumerate(level.design.terms)}
        return mixtures | (
            {} if problem.column.labels else {"error": law_mixture(record, "errors", problem.errors_to_user)}
        )

    def row_log_likelihoods(self, rows: RegressionData, kept: slice) -> Tensor:
        """Given the groups' effects."""
        column, records = self.problem.column, replace(rows.response, columns=(self.problem.column,))
        linear = torch.cat([each for _, each in self._linear_blocks(rows.frame, self._groups(rows.frame), kept)], 2)
        if column.labels:
            edges, level = self._edges(kept), torch.from_numpy(records.recorded[:, 0]).long()
            return log_normal_mass(edges[..., level] - linear, edges[..., level + 1] - linear)
        noise = law_mixture(self.draws.records(kept), "errors", torch.ones_like(self.problem.errors_to_user))
        means, spreads = linear[:, :, None] + noise.means, noise.covariances[..., 0].sqrt()
        lower, upper = (torch.from_numpy(bound[:, 0]) for bound in records.intervals())
        low, is_wide = (lower - means) / spreads, lower < upper
        terms = -low.square() / 2 - (column.scale * spreads).log() - LOG_ROOT_TWO_PI
        terms[..., is_wide] = log_normal_mass(low[..., is_wide], (upper[is_wide] - means[..., is_wide]) / spreads)
        return (noise.log_weights[..., None] + terms).logsumexp(2)

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        """The fitted groups, with new errors, before any censoring."""
        problem, frame = self.problem, self.problem.data.frame
        linear = torch.cat([each for _, each in self._linear_blocks(frame, self._groups(frame), kept)], 2)
        noise = law_mixture(self.draws.records(kept), "errors", torch.ones_like(problem.errors_to_user)).sample(
            len(frame), rng
        )
        if not problem.column.labels:
            return recorded_from((problem.column,), linear[..., None] + noise)
        return (
            (linear[..., None] + noise > self.draws.tensor("cutoffs", kept)[:, :, None]).sum(3, True).double().numpy()
        )

    def likelihood_draws(self, rows: RegressionData) -> slice:
        return self.draws.thinned(ROW_DRAWS) if len(rows) > ROW_DRAWS else ALL

    def model_warnings(self) -> list[str]:
        levels = self.problem.levels
        laws = {f"effects_{f}": f"effects of '{level.name}'" for f, level in enumerate(levels)} | {"errors": "errors"}
        return [
            f"For the {name}: {message}"
            for law, name in laws.items()
            for message in self._truncation_warnings(f"{law}_")
        ]

    def tables(self, interval: float) -> NamedTables:
        data = self.problem.data
        yield "fixed_effects", self.fixed_effects(interval)
        yield "variance_components", self.variance_components(interval)
        yield "density", self.density(interval=interval)
        if self._mixtures(slice(1)):
            yield "shapes", self.shapes(interval)
        yield "subject_effects", self.subject_effects(interval)
        if self.problem.column.labels:
            yield "level_shares", self.level_shares(interval)
        else:
            labels = pd.DataFrame({"row": data.response.position})
            fitted = self._predicted(data.frame, self._groups(data.frame), labels, False, interval)
            yield "fitted", fitted.assign(observed=data.response.recorded[:, 0])
        if any(len(level.design.terms) > 1 for level in self.problem.levels):
            yield "joint_density", self.joint_density(interval=interval)

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        results.metrics |= {f"groups[{level.name}]": len(level.labels) for level in self.problem.levels}
        if any(self.model._effects_of(level.factor).kind != "gaussian" for level in self.problem.levels):
            results.add(component_results(self.components(interval)))
        return results

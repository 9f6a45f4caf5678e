"""What users ask of a fitted mixed model that has several factors or a latent response."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.structures.regression import RegressionData
from torchbnp.modelling.draws import ALL
from torchbnp.modelling.regressor import Regressor
from torchbnp.modelling.table_making import NamedTables
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, law_mixture
from torchbnp.models.mixed.effects_fit import EffectsFit
from torchbnp.models.mixed.multilevel.problem import MultilevelProblem
from torchbnp.models.mixed.multilevel.regressor import GroupedRegressor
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
        self._require_factors()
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
        self._require_factors()
        tables = [
            self._components(self.problem.effects(self.draws.records(), f), level.design.terms, interval)
            for f, level in enumerate(self.problem.levels)
        ]
        return (
            pd.concat(tables, keys=[level.name for level in self.problem.levels], names=["factor"])
            .reset_index("factor")
            .reset_index(drop=True)
        )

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
        self._require_factors()
        widest_last = sorted(enumerate(self.problem.levels), key=lambda pair: len(pair[1].design.terms))
        places = {level.name: f for f, level in widest_last}
        levels, kept = (
            {level.name: self.problem.levels[places[level.name]] for level in self.problem.levels},
            self.draws.thinned(DENSITY_DRAWS),
        )
        factor = factor or max(levels, key=lambda name: len(levels[name].design.terms) > 1)
        if factor not in levels:
            raise InputError(f"'{factor}' is not a grouping factor; {suggestion(factor, levels)}")
        effects = self.problem.effects(self.draws.records(kept), places[factor])
        return self._surface(effects, levels[factor].design.terms, terms, interval, kept)

    def level_shares(self, interval: float = 0.9) -> pd.DataFrame:
        """The share of the fitted rows that the model expects at each level, beside the `observed` one.

        interval: the probability between `lower` and `upper`.

        Returns a table of `level`, `mean`, `lower`, `upper`, `observed` and diagnostics.

        >>> ratings.fit(torchbnp.example_data("placements")).level_shares()
        """
        data, labels, kept = self.problem.data, self.problem.column.labels, self.draws.thinned(ROW_DRAWS)
        if not labels:
            raise InputError("only an ordinal response has levels")
        regressor = self._regressor(None)
        blocks = row_blocks(len(data), regressor.cells_per_row * len(self.draws.weights(kept)))
        each = (regressor.responses(data.frame.iloc[block], "fitted", kept).probabilities() for block in blocks)
        shares = sum(probabilities.sum(2) for probabilities in each) / len(data)
        table = self.draws.bands(torch.as_tensor(shares), {"level": labels}, interval, kept)
        return table.assign(
            observed=np.bincount(data.response.recorded[:, 0].astype(int), minlength=len(labels)) / len(data)
        )

    @cached_property
    def _regressors(self) -> list[Regressor]:
        problem = self.problem
        return [GroupedRegressor(problem, problem.levels, self._suffixes, problem.data.frame, self.draws)]

    def _require_factors(self) -> None:
        if not self.problem.levels:
            raise InputError("the formula has no random effects, such as (1 | subject)")

    @property
    def _suffixes(self) -> list[str]:
        return [f"_{f}" for f in range(len(self.problem.levels))]

    def _marginals(self, kept: slice) -> dict[str, GaussianMixture]:
        problem, record = self.problem, self.draws.records(kept)
        mixtures: dict[str, GaussianMixture] = {}
        for f, level in enumerate(problem.levels):
            effects, prefix = problem.effects(record, f), f"{level.name}, " * (len(problem.levels) > 1)
            mixtures |= {prefix + term: effects.marginal([j]) for j, term in enumerate(level.design.terms)}
        if problem.column.is_numeric:
            mixtures["error"] = law_mixture(record, "errors", problem.errors_to_user)
        return mixtures

    def row_log_likelihoods(self, rows: RegressionData, kept: slice) -> Tensor:
        """Given the groups' effects."""
        records = rows.response
        (column,), lower = records.columns, torch.tensor(records.recorded[:, 0])
        upper = lower
        if column.is_numeric:
            lower, upper = (torch.from_numpy(column.to_exact(bound[:, 0])) for bound in records.intervals())
        return self._regressor(None).responses(rows.frame, "fitted", kept).log_likelihood(lower, upper)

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
        yield "fixed_effects", self.fixed_effects(interval)
        if len(components := self.variance_components(interval)):
            yield "variance_components", components
        yield from self._covariate_tables(interval)
        if self._marginals(slice(1)):
            yield "density", self.density(interval=interval)
        if self._mixtures(slice(1)):
            yield "shapes", self.shapes(interval)
        if self.problem.levels:
            yield "subject_effects", self.subject_effects(interval)
        if self.problem.column.labels:
            yield "level_shares", self.level_shares(interval)
        else:
            yield self._judged_fitted(interval)
        if any(len(level.design.terms) > 1 for level in self.problem.levels):
            yield "joint_density", self.joint_density(interval=interval)

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        results.metrics |= {f"groups[{level.name}]": len(level.labels) for level in self.problem.levels}
        if any(self.model._effects_of(level.factor).kind != "gaussian" for level in self.problem.levels):
            results.add(component_results(self.components(interval)))
        return results

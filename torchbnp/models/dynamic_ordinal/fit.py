"""What users ask of a fitted dynamic ordinal regression."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.survey import Survey
from torchbnp.fisheries.fit import SurveyFit
from torchbnp.modelling.problem import recorded_from
from torchbnp.modelling.regressor import Groups
from torchbnp.modelling.response_fit import At
from torchbnp.modelling.table_making import NamedMakers
from torchbnp.models.dynamic_ordinal import checks, prediction
from torchbnp.models.dynamic_ordinal.curves import FishCurves
from torchbnp.models.dynamic_ordinal.methods import describe
from torchbnp.models.dynamic_ordinal.problem import DynamicOrdinalProblem
from torchbnp.ops.summaries.conditionals.reference import Regression
from torchbnp.posterior.bands import with_negligible
from torchbnp.posterior.curve_tables import Values
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.predictive import pooled
from torchbnp.reporting.results import Results, Tables
from torchbnp.reporting.words import Description

# Over all chains. Surfaces have many points, and likelihoods and replicates take a pass over the data for each draw.
SURFACE_DRAWS, LIKELIHOOD_DRAWS, PREVIEW_DRAWS = 1000, 400, 100
LAST_WEIGHT_LIMIT = 0.005


class DynamicOrdinalFit(SurveyFit):
    """Methods return tidy tables in the user's units, with a row for every period and value.

    `mean`, `lower` and `upper` are the posterior mean and the central `interval`, followed by diagnostics. `values`
    replaces the default grid over the data. An age or a rounded covariate is taken at its recorded values: age 3 is
    the interval from 3 to 4, with `value` 3.5. `values` are exact, and so is the default grid with `exact`.

    >>> frame = torchbnp.example_data("rockfish")  # simulated
    >>> covariates = {"age": "years", "length": "continuous"}
    >>> model = torchbnp.DynamicOrdinalRegression(time="year", response="maturity", covariates=covariates)
    >>> fit = model.fit(frame)
    """

    problem: DynamicOrdinalProblem
    cells_per_row = 10

    def __init__(self, problem: DynamicOrdinalProblem, posterior: xr.Dataset, sample_stats: xr.Dataset) -> None:
        super().__init__(problem, posterior, sample_stats)
        self._response = problem.model.response
        weights, means, covariances = (
            torch.from_numpy(posterior[v].to_numpy()) for v in ("log_weights", "means", "covariances")
        )
        if "haul_covariance" in posterior:  # a fish of a new haul has both kinds of scatter
            covariances = covariances + torch.from_numpy(posterior["haul_covariance"].to_numpy())[:, :, None]
        self._mixture = GaussianMixture(
            weights, means if means.dim() == 5 else means[:, :, None], covariances[:, :, None]
        )
        self._shared: dict[Hashable, Regression] | None = None  # while a report's tables are being made

    def ordinal_probabilities(
        self, covariate: str, *, values: Values = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """P(response level | covariate), with the other covariates integrated out.

        covariate: the column along which to go.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `covariate`, `value`, `level`, `mean`, `lower`, `upper`, `in_data_range` and
        diagnostics.

        >>> fit.ordinal_probabilities("length")
        """
        curves = self._curves(interval, exact=exact)
        return with_negligible(curves.ordinal_probabilities(self._response, covariate, values))

    def level_shares(self, variable: str | None = None, *, interval: float = 0.9) -> pd.DataFrame:
        """The share of the population at each level of an ordinal column, by default the response.

        variable: the column.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.level_shares()
        """
        return self._curves(interval).level_shares(variable or self._response)

    def density(
        self, variable: str, *, by_level: bool = False, values: Values = None, exact: bool = False,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """A covariate's density, overall or given each level of the response. A recorded age's is its probability.

        variable: the column.
        by_level: whether to give one for each level of the response.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `value`, `mean`, `lower`, `upper`, `in_data_range` and diagnostics.

        >>> fit.density("length")
        """
        return self._curves(interval, exact=exact).density(variable, self._response if by_level else None, values)

    def joint_density(
        self, first: str, second: str, *, level: Any = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """Two covariates' density, overall or given one level of the response.

        first: a numeric column.
        second: another.
        level: of the response.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `level`, `first`, `second`, `first_value`, `second_value`, `mean`, `lower`, `upper`,
        `recorded_age` and diagnostics.

        >>> fit.joint_density("age", "length")
        """
        by = None if level is None else self._response
        return self._curves(interval, SURFACE_DRAWS, exact).joint_density(first, second, by, level)

    def conditional_mean(  # type: ignore[override]
        self, variable: str, given: str | None = None, *, values: Values = None, at: At = None, exact: bool = False,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """E(variable | given). For length given age this is the growth curve, and a von Bertalanffy fit is added.

        Without `given` it is the response's mean along `variable`, as in every regression.

        variable: the column.
        given: the column along which to go.
        values: replaces the default grid.
        at: without `given`, values at which to hold other columns.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `covariate`, `value`, `mean`, `lower`, `upper`, `in_data_range`,
        `recorded_age`, `von_bertalanffy` and diagnostics.

        >>> fit.conditional_mean("length", "age")
        """
        if given is None:
            return super().conditional_mean(variable, at=at, values=values, interval=interval)
        if at:
            raise InputError("with 'given' all other columns are integrated out, so leave out 'at'")
        return self._curves(interval, exact=exact).conditional_mean(variable, given, values)

    def predictive_checks(self, *, seed: int = 0, interval: float = 0.9) -> pd.DataFrame:
        """Each of the model's `checks` on the data and on replicated data sets of the same size.

        seed: of the simulation.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `check`, `level`, `rows`, `observed`, `mean`, `lower`, `upper` and
        `tail_probability`.

        >>> fit.predictive_checks()
        """
        return checks.check_table(self.problem.model, self._survey, self._draws(LIKELIHOOD_DRAWS), seed, interval)

    def predictive_distribution(self, data: Any = None, *, groups: Groups = "fitted") -> Distribution:
        """The posterior predictive distribution of a row, as a Pyro mixture for each period.

        The columns are those of `posterior["column"]`. An age is its logarithm, and an ordinal its latent value.

        data: new rows, to get the distribution of each one's response instead, with its levels numbered from 0.
        groups: has no effect, since a prediction is always averaged over new hauls.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        if data is not None:
            return super().predictive_distribution(data, groups=groups)
        kept = self.draws.thinned(LIKELIHOOD_DRAWS)
        standard = self._mixture.map(lambda draws: draws[:, kept])
        centre, scale = standard.means.new_tensor([(column.centre, column.scale) for column in self._survey.columns]).T
        return pooled(standard.rescaled(centre, scale), self.draws.weights(kept))

    def _draws(self, most: int | None = None) -> GaussianMixture:
        return self._mixture if most is None else self._mixture.map(lambda draws: draws[:, self.draws.thinned(most)])

    def _curves(self, interval: float, most: int | None = None, exact: bool = False) -> FishCurves:
        return FishCurves(self._draws(most), self._survey, interval, exact=exact, shared=self._shared)

    def _log_probabilities(self, rows: Survey, kept: slice) -> Tensor:
        return prediction.log_probabilities(self._mixture.map(lambda draws: draws[:, kept]), rows)

    def model_warnings(self) -> list[str]:
        last = self._mixture.log_weights[..., -1].exp().mean((0, 1))
        if last.max() <= LAST_WEIGHT_LIMIT:
            return []
        components = self._mixture.log_weights.shape[-1]
        return [
            f"The truncation is too short: the last of {components} components has a mean weight of {last.max():.3f} "
            f"in {self._survey.time} {self._survey.times[int(last.argmax())]}, and should have under "
            f"{LAST_WEIGHT_LIMIT}. Raise model.truncation, say to {max(2 * components, 20)}."
        ]

    def likelihood_draws(self, rows: Survey) -> slice:
        return self.draws.thinned(LIKELIHOOD_DRAWS)

    def row_log_likelihoods(self, rows: Survey, kept: slice) -> Tensor:
        return prediction.log_likelihoods(self._mixture.map(lambda draws: draws[:, kept]), rows)

    @property
    def _ages(self) -> list[str]:
        return [column.name for column in self._survey.columns if column.is_age]

    def _table_makers(self, interval: float) -> NamedMakers:
        covariates, ages = self._survey.columns[:-1], self._ages
        numeric = [column.name for column in covariates if not column.is_ordinal]
        surfaces = (None, self._survey.columns[-1].labels[0]) if len(numeric) > 1 else ()
        # Densities come early, since they are cheap and mix slowest.
        parts: dict[str, list[Callable[..., pd.DataFrame]]] = {
            "ogive": [self.ogive] if ages else [],
            "density": [partial(self.density, name) for name in numeric],
            "density_by_level": [partial(self.density, name, by_level=True) for name in numeric],
            "thresholds": [partial(self.thresholds, name) for name in numeric],
            "ordinal_probabilities": [partial(self.ordinal_probabilities, column.name) for column in covariates],
            "level_shares": [partial(self.level_shares, c.name) for c in self._survey.columns if c.is_ordinal],
            "growth": [partial(self.conditional_mean, n, age) for age in ages for n in numeric if n not in ages],
            "joint_density": [partial(self.joint_density, *numeric[:2], level=level) for level in surfaces],
        }

        def stacked(name: str) -> pd.DataFrame:
            return pd.concat([make(interval=interval) for make in parts[name]], ignore_index=True)

        self._shared = {}
        try:
            for name in filter(parts.get, parts):
                yield name, partial(stacked, name)
        finally:
            self._shared = None

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        if len(checked := self.predictive_checks(interval=interval)):
            results.tables["predictive_checks"] = checked
        return results

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        mixture, period = self._mixture.map(lambda draws: draws[:, kept]), self._survey.period
        standard = mixture.means.new_empty(*mixture.means.shape[:2], *self._survey.recorded.shape)
        for each in np.unique(period):
            standard[:, :, period == each] = mixture.period(each).sample(int((period == each).sum()), rng)
        return recorded_from(self._survey.columns, standard)

    def describe(self) -> Description:
        return describe(self.problem)

    def preview(self, interval: float) -> Tables:
        curves, first = self._curves(interval, PREVIEW_DRAWS), self._survey.columns[0].name
        if len(self._survey.columns) == 1:
            return {"level_shares": curves.level_shares(first)}
        return {"ordinal_probabilities": curves.ordinal_probabilities(self._response, first, None)}

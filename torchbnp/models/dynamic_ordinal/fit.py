"""What users ask of a fitted dynamic ordinal regression."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
import xarray as xr

from torchbnp.data.table import Table
from torchbnp.models.dynamic_ordinal import checks, prediction
from torchbnp.models.dynamic_ordinal.curves import FishCurves
from torchbnp.models.fit import Fit, Results, Tables
from torchbnp.posterior.curves import Values
from torchbnp.posterior.mixture import GaussianMixture

if TYPE_CHECKING:
    from torchbnp.models.dynamic_ordinal.problem import DynamicOrdinalProblem
    from torchbnp.plots.chart import Chart

# Over all chains. Surfaces have many points, and likelihoods and replicates take a pass over the data for each draw.
SURFACE_DRAWS, LIKELIHOOD_DRAWS, PREVIEW_DRAWS = 1000, 400, 100
LAST_WEIGHT_LIMIT = 0.005


class DynamicOrdinalFit(Fit):
    """Methods return tidy tables in the user's units, with a row for every period and value.

    `mean`, `lower` and `upper` are the posterior mean and the central `interval`, followed by diagnostics. `values`
    replaces the default grid over the data. Ages are exact: a recorded 3 lies between 3 and 4.
    """

    _problem: "DynamicOrdinalProblem"

    def __init__(self, problem: "DynamicOrdinalProblem", posterior: xr.Dataset, sample_stats: xr.Dataset) -> None:
        super().__init__(problem, posterior, sample_stats)
        self._survey = problem.survey
        self._response = problem.model.response
        weights, means, covariances = (
            torch.from_numpy(posterior[v].to_numpy()) for v in ("log_weights", "means", "covariances")
        )
        self._mixture = GaussianMixture(
            weights, means if means.dim() == 5 else means[:, :, None], covariances[:, :, None]
        )

    def ordinal_probabilities(self, covariate: str, *, values: Values = None, interval: float = 0.9) -> pd.DataFrame:
        """P(response level | covariate), with the other covariates integrated out."""
        return self._curves(interval).ordinal_probabilities(self._response, covariate, values)

    def level_shares(self, variable: str | None = None, *, interval: float = 0.9) -> pd.DataFrame:
        """The share of the population at each level of an ordinal column, by default the response."""
        return self._curves(interval).level_shares(variable or self._response)

    def density(
        self, variable: str, *, by_level: bool = False, values: Values = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """A covariate's density, overall or given each level of the response."""
        return self._curves(interval).density(variable, self._response if by_level else None, values)

    def joint_density(self, first: str, second: str, *, level: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Two covariates' density, overall or given one level of the response."""
        by = None if level is None else self._response
        return self._curves(interval, SURFACE_DRAWS).joint_density(first, second, by, level)

    def conditional_mean(
        self, variable: str, given: str, *, values: Values = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """E(variable | given). For length given age this is the growth curve, and a von Bertalanffy fit is added."""
        return self._curves(interval).conditional_mean(variable, given, values)

    def thresholds(self, covariate: str, *, interval: float = 0.9) -> pd.DataFrame:
        """Where P(response past its first level | covariate) first reaches each of the model's `thresholds`.

        This is the age or length at 50% and 90% maturity. `share_reached` is the share of draws in which that happens
        within the data's range, and the estimates describe those draws. `share_at_start` is the share in which it
        holds from the start of the range, which then stands as the value.
        """
        model = self._problem.model
        return self._curves(interval).thresholds(covariate, model.thresholds, model.thresholds_from.get(covariate))

    def predictive_checks(self, *, seed: int = 0, interval: float = 0.9) -> pd.DataFrame:
        """Each of the model's `checks` on the data and on replicated data sets of the same size."""
        return checks.check_table(self._problem.model, self._survey, self._draws(LIKELIHOOD_DRAWS), seed, interval)

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """P(response level | all covariates) for new rows. Absent or missing covariates are integrated out."""
        rows = self._survey.read_like(Table.of(data))
        return prediction.probability_table(self._draws(LIKELIHOOD_DRAWS), rows, data.index, interval)

    def _draws(self, most: int | None = None) -> GaussianMixture:
        return self._mixture if most is None else self._mixture.map(lambda draws: draws[:, self._thinned(most)])

    def _curves(self, interval: float, most: int | None = None) -> FishCurves:
        return FishCurves(self._draws(most), self._survey, interval)

    def _model_warnings(self) -> list[str]:
        last = self._mixture.log_weights[..., -1].exp().mean((0, 1))
        if last.max() <= LAST_WEIGHT_LIMIT:
            return []
        components = self._mixture.log_weights.shape[-1]
        return [
            f"The truncation is too short: the last of {components} components has a mean weight of {last.max():.3f} "
            f"in {self._survey.time} {self._survey.times[int(last.argmax())]}, and should have under "
            f"{LAST_WEIGHT_LIMIT}. Raise model.truncation, say to {max(2 * components, 20)}."
        ]

    @cached_property
    def _pointwise(self) -> pd.DataFrame:
        return prediction.pointwise(self._draws(LIKELIHOOD_DRAWS), self._survey)

    def _results(self, interval: float) -> Results:
        covariates = self._survey.columns[:-1]
        numeric = [column.name for column in covariates if not column.is_ordinal]
        ages = [column.name for column in covariates if column.is_age]
        first_level = self._survey.columns[-1].labels[0]
        parts = {
            "ordinal_probabilities": [self.ordinal_probabilities(c.name, interval=interval) for c in covariates],
            "level_shares": [
                self.level_shares(c.name, interval=interval) for c in self._survey.columns if c.is_ordinal
            ],
            "thresholds": [self.thresholds(name, interval=interval) for name in numeric],
            "growth": [
                self.conditional_mean(n, age, interval=interval) for age in ages for n in numeric if n not in ages
            ],
            "density": [self.density(name, interval=interval) for name in numeric],
            "density_by_level": [self.density(name, by_level=True, interval=interval) for name in numeric],
            "joint_density": [
                self.joint_density(numeric[0], numeric[1], level=level, interval=interval)
                for level in ((None, first_level) if len(numeric) > 1 else ())
            ],
            "predictive_checks": [table for table in [self.predictive_checks(interval=interval)] if len(table)],
        }
        tables = {name: pd.concat(part, ignore_index=True) for name, part in parts.items() if part}
        metrics = self.criteria()
        return Results(tables, metrics, self._model_warnings())

    def _preview(self, interval: float) -> Tables:
        curves, first = self._curves(interval, PREVIEW_DRAWS), self._survey.columns[0].name
        if len(self._survey.columns) == 1:
            return {"level_shares": curves.level_shares(first)}
        return {"ordinal_probabilities": curves.ordinal_probabilities(self._response, first, None)}

    def _charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.dynamic_ordinal.figures import Figures

        return Figures(self._survey, interval).charts(tables)

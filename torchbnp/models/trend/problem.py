"""The model bound to its series."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch
from pyro.distributions import Normal
from torch import Tensor

from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.records import as_exact
from torchbnp.data.structures.survey import Survey, read_series
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.modelling.zero_mean_fit import law_dimensions, law_mixture, law_scalars
from torchbnp.models.trend.kernel import TrendKernel
from torchbnp.models.trend.settings import TrendSettings
from torchbnp.named import Named
from torchbnp.zero_mean.build import build_law
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.stationary import StationaryLaw

INCREMENT_SCALE, FEWEST_VALUES = 0.1, 5

DIMENSIONS = law_dimensions("increments", "column") | law_dimensions("stationary", "column")
DIMENSIONS |= dict.fromkeys(("trend", "noise"), ("time",))


class TrendProblem(Problem):
    model: TrendSettings
    data: Survey
    data_type = Survey
    dimensions = DIMENSIONS

    @property
    def column(self) -> Column:
        return self.data.columns[0]

    @property
    def to_user(self) -> Tensor:
        return torch.full((1, 1), self.column.scale, dtype=torch.float64)

    @classmethod
    def read(cls, model: TrendSettings, table: Table) -> tuple[Survey, list[str]]:
        series, warnings = as_exact(
            *read_series(table, model.time, {model.response: ColumnType(type="continuous")}, model.time_step)
        )
        missing = np.isnan(series.recorded[:, 0])
        table.at(series.position).drop(missing, f"no value in column '{model.response}', which makes a gap")
        series = series.select(~missing)
        if len(series) < FEWEST_VALUES:
            raise InputError(
                f"{table.source}: column '{model.response}' has {len(series)} values, and needs {FEWEST_VALUES}"
            )
        return series, warnings

    def kernel(self, adaptive: Adaptive | None = None) -> TrendKernel:
        model, series, one = self.model, self.data, torch.ones(1, dtype=torch.float64)
        response = np.full(len(series.times), np.nan)
        response[series.period] = self.column.to_standard(series.recorded[:, 0])
        values, observed = torch.from_numpy(np.nan_to_num(response))[None], torch.from_numpy(~np.isnan(response))
        increments = cast(CentredLaw, build_law(model.increments, one, model.truncation, INCREMENT_SCALE))
        stationary = StationaryLaw(**vars(build_law(model.stationary, one, model.truncation)))
        return TrendKernel(values, observed, int((~observed).sum()), increments, stationary, model.start_sd)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        steps, noise = (law_mixture(record, law, self.to_user) for law in ("increments", "stationary"))
        variance, weights = noise.covariance()[..., 0, 0], noise.log_weights.exp()
        lagged = noise.means[..., 0] ** 2 + record["stationary_correlations"] * noise.covariances[..., 0, 0]
        scalars = {
            "drift": (steps.log_weights.exp() * steps.means[..., 0]).sum(-1),
            "increment_sd": steps.covariance()[..., 0, 0].sqrt(),
            "residual_sd": variance.sqrt(),
            "autocorrelation": (weights * lagged).sum(-1) / variance,
        }
        return scalars | law_scalars(record, ("increments", "stationary"))

    def coordinates(self) -> dict[str, Any]:
        return {"time": self.data.times}

    def prior_distributions(self) -> dict[str, Any]:
        return super().prior_distributions() | {"first_trend": Normal(0.0, float(self.model.start_sd))}

    def simulated_values(self, kernel: TrendKernel, state: Any) -> Floats:
        return as_recorded(self.data.columns, kernel.response[:, self.data.period])

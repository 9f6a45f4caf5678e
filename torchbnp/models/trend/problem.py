"""The model bound to its series."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch
from pyro.distributions import Normal
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.data.structures.columns import Floats
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.modelling.zero_mean_fit import law_dimensions, law_mixture, law_scalars
from torchbnp.models.trend.intake import TrendIntake
from torchbnp.models.trend.kernel import TrendKernel
from torchbnp.zero_mean.build import build_law
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.stationary import StationaryLaw

INCREMENT_SCALE = 0.1

DIMENSIONS = law_dimensions("increments", "column") | law_dimensions("stationary", "column")
DIMENSIONS |= dict.fromkeys(("trend", "noise"), ("time",))


class TrendProblem(TrendIntake, Problem):
    dimensions = DIMENSIONS

    @property
    def to_user(self) -> Tensor:
        return torch.full((1, 1), self.column.scale, dtype=torch.float64)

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

"""The model bound to its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro.distributions import Normal
from torch import Tensor

from torchbnp.extend import Adaptive, Floats, LogitMixture, LogitSticks, Named, Problem, as_recorded, build_regressions
from torchbnp.models.dependent.intake import DependentIntake
from torchbnp.models.dependent.kernel import DependentKernel

STICK_INTERCEPT_SD, SLOPE_SD = 2.0, 2.0

DIMENSIONS = {
    "sticks": ("stick", "weights_term"),
    "coefficients": ("component", "term"),
    "covariances": ("component", "column", "other_column"),
    "base_mean": ("term",),
    "base_covariance": ("term", "other_term"),
    "covariance_scale": ("column", "other_column"),
}


class DependentProblem(DependentIntake, Problem):
    dimensions = DIMENSIONS

    def kernel(self, adaptive: Adaptive | None = None) -> DependentKernel:
        terms = torch.from_numpy(self.weights_design.matrix(self.data.frame)).contiguous()
        sd = np.where(self.weights_design.intercept, STICK_INTERCEPT_SD, self.model.steepness)
        return DependentKernel(LogitSticks(terms, torch.from_numpy(sd), self.model.truncation - 1), self.family())

    def family(self) -> Any:
        return build_regressions(self.design, self.data, SLOPE_SD)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        return {"clusters": record["clusters"]}

    def coordinates(self) -> dict[str, Any]:
        terms = dict.fromkeys(("term", "other_term"), self.design.terms)
        return super().coordinates() | terms | {"weights_term": self.weights_design.terms}

    def prior_distributions(self) -> dict[str, Any]:
        kernel = self.kernel()
        return kernel.family.prior_distributions() | {
            "sticks": Normal(0 * kernel.sticks.sd, kernel.sticks.sd).to_event(1)
        }

    def simulated_values(self, kernel: DependentKernel, state: LogitMixture) -> Floats:
        return as_recorded((self.column,), state.members.values.mT)

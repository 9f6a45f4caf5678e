"""The model bound to its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro.distributions import Normal
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.components.bases import IndependentBase
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.means import CommonMeans
from torchbnp.components.regression import Layout, RegressionFamily
from torchbnp.data.structures.columns import Floats
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.models.dependent.intake import DependentIntake
from torchbnp.models.dependent.kernel import DependentKernel, State
from torchbnp.models.dependent.sticks import LogitSticks
from torchbnp.ops.rows.layout import Rows

STICK_INTERCEPT_SD, SLOPE_SD = 2.0, 2.0
LEAST_VARIANCE = 1e-8  # for a response that its terms fit exactly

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
        return DependentKernel(LogitSticks(terms, torch.from_numpy(sd), self.model.truncation - 1), self._family())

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

    def simulated_values(self, kernel: DependentKernel, state: State) -> Floats:
        return as_recorded((self.column,), state.members.values.mT)

    def _family(self) -> RegressionFamily:
        """The base measure is learned. It centres on no slopes, and on half the variance about one regression."""
        terms, size = self.design.matrix(self.data.frame), len(self.design.terms)
        lower, upper = (torch.from_numpy(np.hstack([terms, bound]).T)[None] for bound in self.records.intervals())
        rows = Rows.from_bounds(lower, upper, torch.zeros(len(terms), dtype=torch.int64), 1)
        values = self.column.to_standard(self.records.recorded[:, 0])
        variance = max((values - terms @ np.linalg.lstsq(terms, values)[0]).var(), LEAST_VARIANCE)
        spread = torch.from_numpy(np.where(self.design.intercept, 1.0, SLOPE_SD**2))
        means = CommonMeans(torch.from_numpy(self.design.intercept * values.mean()), spread, size + 2.0, spread)
        covariances = CovariancePrior(4.0, 2.0, spread.new_tensor([variance]), torch.zeros(1, dtype=torch.bool))
        layout = Layout(torch.zeros(size, dtype=torch.int64), torch.arange(size), 1, size)
        return RegressionFamily(IndependentBase(means, True), covariances, layout, rows)

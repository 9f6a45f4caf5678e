"""The model bound to its rows."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.data.structures.columns import Floats
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.modelling.zero_mean_fit import spreads_and_correlations
from torchbnp.models.constrained.intake import ConstrainedIntake
from torchbnp.models.constrained.kernel import ConstrainedKernel
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.zero_mean.build import build_law

DIMENSIONS = {
    "log_weights": ("component",),
    "means": ("component", "column"),
    "covariances": ("component", "column", "other_column"),
}


class ConstrainedProblem(ConstrainedIntake, Problem):
    dimensions = DIMENSIONS

    def kernel(self, adaptive: Adaptive | None = None) -> ConstrainedKernel:
        values = torch.from_numpy(self.records.intervals()[0].T.copy())
        return ConstrainedKernel(values[None], build_law(self.model.distribution, torch.ones_like(values[:, 0]), 0))

    def mixture(self, record: Mapping[str, Tensor]) -> GaussianMixture:
        """In the user's units."""
        centre, scale = record["means"].new_tensor([(column.centre, column.scale) for column in self.records.columns]).T
        return GaussianMixture(record["log_weights"], record["means"], record["covariances"]).rescaled(centre, scale)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        own = {name: record[name] for name in ("probability", "clusters")}
        return own | spreads_and_correlations(self.mixture(record), self.model.columns, "")

    def simulated_values(self, kernel: ConstrainedKernel, state: Any) -> Floats:
        return as_recorded(self.data.columns, kernel.values.mT)

"""The model bound to its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.components.custom import CustomFamily
from torchbnp.components.family import ComponentFamily
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.components.normal import build_normal
from torchbnp.components.settings import Component
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.models.mixture.intake import MOST_LABELLED_ROWS, MixtureIntake
from torchbnp.models.mixture.passes import fastest
from torchbnp.named import Named
from torchbnp.ops.rows import Rows
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import scalar_names

DEFAULT_PROBES = 9

DIMENSIONS = {
    "base_mean": ("column",),
    "base_covariance": ("column", "other_column"),
    "covariance_scale": ("column", "other_column"),
    "log_weights": ("component",),
    "labels": ("row",),
    "atoms": ("component", "entry"),
    "means": ("component", "column"),
    "covariances": ("component", "column", "other_column"),
}


class MixtureProblem(MixtureIntake, Problem):
    dimensions = DIMENSIONS

    def kernel(self, adaptive: Adaptive | None = None) -> MixtureKernel:
        # Neighbours in the first column are near few components, which lets the allocation skip the others.
        order = np.argsort(self.records.recorded[:, 0], kind="stable")
        model, records = self.model, self.records.select(order)
        max_level = adaptive.max_level if adaptive else None
        weights = build_weights(model.weights, model.truncation_method, model.truncation, len(records), max_level)
        label_order = torch.from_numpy(np.argsort(order)) if len(records) <= MOST_LABELLED_ROWS else None
        probes = None
        if adaptive and adaptive.stop_on == "predictive":
            spaced = records.select(np.linspace(0, len(records) - 1, DEFAULT_PROBES).astype(int))
            probes = _central(self.read_new(pd.DataFrame(adaptive.at)) if adaptive.at else spaced)
        kernel = MixtureKernel(weights, self._family(records), len(records), label_order, probes, model.split_merge)
        return fastest(kernel)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        scalars = {name: record[name] for name in (*scalar_names(self.model.weights), "shrinkage") if name in record}
        for name in ("base_mean", "base_covariance", "covariance_scale"):
            if name in record:
                values = record[name] if name == "base_mean" else record[name].diagonal(dim1=-2, dim2=-1)
                scalars |= {f"{name}[{column.name}]": values[..., j] for j, column in enumerate(self.records.columns)}
        return scalars

    def coordinates(self) -> dict[str, Any]:
        return {"row": self.data.position} | super().coordinates()

    def prior_distributions(self) -> dict[str, Any]:
        return super().prior_distributions() | self._family(self.data).prior_distributions()

    def simulated_values(self, kernel: MixtureKernel, state: State) -> Floats:
        """The rows are exchangeable, so the kernel's order of them does not matter."""
        return as_recorded(self.data.columns, state.members.values.mT)

    def _family(self, records: Records) -> ComponentFamily:
        lower, upper = (torch.from_numpy(bound.T)[None] for bound in records.intervals())
        if isinstance(self.model.component, Component):
            return CustomFamily(self.model.component, lower.contiguous())
        moments = [column.moments(values) for column, values in zip(records.columns, records.recorded.T, strict=True)]
        mean, variance = torch.tensor(moments, dtype=torch.float64).T
        rows = Rows.from_bounds(lower, upper, torch.zeros(len(records), dtype=torch.int64), 1)
        return build_normal(self.model.component, records.columns, mean, variance, rows)


def _central(records: Records) -> Tensor:
    """The point of each row's intervals that is nearest the centre, (column, row)."""
    return torch.from_numpy(np.clip(0, *records.intervals()).T)

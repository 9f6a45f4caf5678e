"""The model bound to its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from torchbnp.components.custom import CustomFamily
from torchbnp.components.family import ComponentFamily
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.components.normal import build_normal
from torchbnp.components.settings import Component
from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.records import Records, read_records
from torchbnp.distributions.seeding import seeded_from
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.models.mixture.passes import fastest
from torchbnp.models.mixture.settings import MixtureSettings
from torchbnp.named import Named
from torchbnp.ops.rows import Rows
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import scalar_names

MOST_LABELLED_ROWS = 20_000  # beyond this the labels would outweigh the rest of the draws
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


class MixtureProblem(Problem):
    model: MixtureSettings
    data: Records
    dimensions = DIMENSIONS

    @classmethod
    def read(cls, model: MixtureSettings, table: Table) -> tuple[Records, list[str]]:
        table = one_row_each(table, model.count)
        if not isinstance(model.component, Component):
            return read_records(table, model._column_types())
        table.require_columns(model.columns)
        records = Records.of(table, [Column(*item, 0.0, 1.0) for item in model.columns.items()])
        require_support(model.component, table, records)
        return records, []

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

    def read_new(self, frame: pd.DataFrame) -> Records:
        """New rows, on the fitted scales."""
        table = Table.of(frame)
        records = self.records.read_like(table)
        if isinstance(self.model.component, Component):
            table.require_columns(self.model.columns)
            require_support(self.model.component, table, records)
        elif not any(table.has(name) for name in self.model.columns):
            raise InputError(f"the new rows have none of the columns {', '.join(self.model.columns)}")
        return records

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


def require_support(component: Component, table: Table, records: Records) -> None:
    for column, values in zip(records.columns, records.recorded.T, strict=True):
        table.require(column.name, ~np.isnan(values), "is missing, which only normal components allow")
    with seeded_from(Generator().manual_seed(0)):
        likelihood = component.likelihood(component.prior().sample().double())
    if likelihood.event_shape != (len(records.columns),):
        raise InputError(
            f"{type(component).__name__}.likelihood() should be over a row of {len(records.columns)} column(s), but "
            f"its event shape is {tuple(likelihood.event_shape)}; does it lack .to_event(1)?"
        )
    if likelihood.support is not None:
        valid = likelihood.support.check(torch.from_numpy(records.recorded)).numpy()
        table.require(records.columns[0].name, valid, f"is in a row that {type(component).__name__} cannot produce")

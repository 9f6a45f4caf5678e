"""The model bound to its rows."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.components.custom import CustomFamily
from torchbnp.components.family import ComponentFamily
from torchbnp.components.mixture_kernel import MixtureKernel
from torchbnp.components.normal import build_normal
from torchbnp.components.settings import Component, Normal
from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.records import Records, read_records
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.inference.state import to_device
from torchbnp.modelling.fit import Results
from torchbnp.modelling.problem import Problem, Source, held_out
from torchbnp.models.mixture.custom_fit import CustomMixtureFit, require_support
from torchbnp.models.mixture.fit import MixtureFit
from torchbnp.models.mixture.fused import fastest
from torchbnp.models.mixture.model import Mixture
from torchbnp.models.mixture.normal_fit import NormalMixtureFit
from torchbnp.named import Named
from torchbnp.ops.rows import Rows
from torchbnp.posterior.storage import Groups
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import PARAMETER_NAMES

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
SCALARS = (*PARAMETER_NAMES, "clusters", "shrinkage")


class MixtureProblem(Problem):
    model: Mixture

    def __init__(self, model: Mixture, records: Records, source: Source) -> None:
        self.model, self.records, self.source = model, records, source

    @classmethod
    def from_table(cls, model: Mixture, table: Table) -> "MixtureProblem":
        table = one_row_each(table, model.count)
        warnings: list[str] = []
        if isinstance(model.component, Component):
            table.require_columns(model.columns)
            records = Records.of(table, [Column(*item, 0.0, 1.0) for item in model.columns.items()])
            require_support(model.component, table, records)
        else:
            records, warnings = read_records(table, model._column_types())
        return cls(model, records, Source.of(table, records.position, warnings))

    @classmethod
    def from_groups(cls, model: Mixture, groups: Groups, source: Source) -> "MixtureProblem":
        return cls(model, Records.from_dataset(groups["observed_data"]), source)

    def to_groups(self) -> Groups:
        return {"observed_data": self.records.to_dataset()}

    def scored_values(self) -> pd.DataFrame:
        return self.records.scored()

    def kernel(self, device: torch.device, adaptive: Adaptive | None = None) -> MixtureKernel:
        # Neighbours in the first column are near few components, which lets the allocation skip the others.
        order = np.argsort(self.records.recorded[:, 0], kind="stable")
        model, records = self.model, self.records.select(order)
        weights = build_weights(
            model.weights, model._method, model.truncation, len(records), adaptive.max_level if adaptive else None
        )
        label_order = torch.from_numpy(np.argsort(order)) if len(records) <= MOST_LABELLED_ROWS else None
        probes = None
        if adaptive and adaptive.stop_on == "predictive":
            spaced = records.select(np.linspace(0, len(records) - 1, DEFAULT_PROBES).astype(int))
            probes = _central(self.read(pd.DataFrame(adaptive.at)) if adaptive.at else spaced)
        kernel = MixtureKernel(weights, self._family(records), len(records), label_order, probes, model.split_merge)
        return to_device(fastest(kernel), device)

    def read(self, frame: pd.DataFrame) -> Records:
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
        scalars = {name: record[name] for name in SCALARS if name in record}
        for name in ("base_mean", "base_covariance", "covariance_scale"):
            if name in record:
                values = record[name] if name == "base_mean" else record[name].diagonal(dim1=-2, dim2=-1)
                scalars |= {f"{name}[{column.name}]": values[..., j] for j, column in enumerate(self.records.columns)}
        return scalars

    def to_dataset(self, draws: Named) -> xr.Dataset:
        variables = {name: (("chain", "draw", *DIMENSIONS.get(name, ())), v.numpy()) for name, v in draws.items()}
        names = [column.name for column in self.records.columns]
        return xr.Dataset(variables, {"row": self.records.position, "column": names, "other_column": names})

    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> MixtureFit:
        fit_type = NormalMixtureFit if isinstance(self.model.component, Normal) else CustomMixtureFit
        return fit_type(self, posterior, sample_stats)

    def hold_out(self, fraction: float, seed: int) -> tuple["MixtureProblem", Callable[..., Results]]:
        held = held_out([np.arange(len(self.records))], len(self.records), fraction, seed)
        source = self.source.using(self.records.position[~held])
        score = partial(MixtureFit._holdout_results, held=self.records.select(held))
        return type(self)(self.model, self.records.select(~held), source), score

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

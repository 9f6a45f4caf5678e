"""Small dynamic ordinal problems on the standard scale, for tests of the sampler and its ops."""

from dataclasses import replace

import torch

from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.structures.columns import Column
from torchbnp.models.dynamic_ordinal.kernel import DynamicOrdinalKernel
from torchbnp.models.dynamic_ordinal.model import DynamicOrdinalRegression
from torchbnp.models.dynamic_ordinal.priors import build_hauls, build_prior
from torchbnp.ops.rows.layout import Rows

CONTINUOUS = Column("x", ColumnType(type="continuous"), 0.0, 1.0)
AGE = Column("age", ColumnType(type="years", plus_group=9), 1.0, 0.8)
BINARY = Column("binary", ColumnType(type="ordinal", levels=[0, 1], cutoffs=[0.0]), 0.0, 1.0)
ORDINAL = Column("y", ColumnType(type="ordinal", levels=[1, 2, 3], cutoffs=[-0.6, 0.6]), 0.0, 1.0)
FISH = (AGE, CONTINUOUS, ORDINAL)


def tiny_kernel(columns=FISH, sizes=(4, 0, 3, 5), passes=3, hauls=None, **settings):
    """A kernel whose rows are all missing, until `observing` gives it data."""
    covariates = {column.name: column.declared for column in columns[:-1]}
    model = DynamicOrdinalRegression(
        time="t", response=columns[-1].name, covariates=covariates, **{"truncation": 5} | settings
    )
    group = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    whole_line = torch.full((1, len(columns), len(group)), torch.inf, dtype=torch.float64)
    rows = Rows.from_bounds(-whole_line, whole_line, group, len(sizes))
    hauls = hauls and build_hauls(model, columns, torch.tensor(hauls))
    return DynamicOrdinalKernel(build_prior(model, columns, len(sizes)), rows, passes, hauls)


def observing(kernel, values, columns=FISH):
    """The kernel with each chain's values recorded as a survey would. Row j lacks column j."""
    bounds = []
    for j, column in enumerate(columns):
        recorded = column.to_recorded(values[:, j].numpy()).copy()
        recorded[:, j] = float("nan")
        bounds.append([torch.from_numpy(bound) for bound in column.intervals(recorded)])
    lower, upper = (torch.stack(side, 1) for side in zip(*bounds, strict=True))
    rows = Rows.from_bounds(lower, upper, kernel.rows.group, len(kernel.rows.offsets) - 1)
    coarse = tuple(j for j, column in enumerate(columns) if column.is_ordinal or column.step)
    return replace(kernel, rows=replace(rows, coarse_columns=coarse))

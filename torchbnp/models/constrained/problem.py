"""The model bound to its rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import complete_rows
from torchbnp.data.structures.records import Records, read_exact
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.modelling.zero_mean_fit import spreads_and_correlations
from torchbnp.models.constrained.kernel import ConstrainedKernel
from torchbnp.models.constrained.settings import ConstrainedSettings
from torchbnp.named import Named
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.zero_mean.build import build_law

DOUBTFUL = 4  # standard errors between the stated mean and the sample's

DIMENSIONS = {
    "log_weights": ("component",),
    "means": ("component", "column"),
    "covariances": ("component", "column", "other_column"),
}


class ConstrainedProblem(Problem):
    model: ConstrainedSettings
    data: Records
    dimensions = DIMENSIONS

    @classmethod
    def read(cls, model: ConstrainedSettings, table: Table) -> tuple[Records, list[str]]:
        table = one_row_each(table, model.count)
        table.require_columns(model.columns)
        complete = complete_rows(table, pd.DataFrame({name: table.numbers(name) for name in model.columns}))
        records, warnings = read_exact(table.select(complete), model.columns)
        columns = tuple(replace(column, centre=model.mean.get(column.name, 0.0)) for column in records.columns)
        for found, stated in zip(records.columns, columns, strict=True):
            if abs(found.centre - stated.centre) > DOUBTFUL * found.scale / len(records) ** 0.5:
                warnings.append(
                    f"Column '{found.name}' averages {found.centre:g}, far from its 'mean' of {stated.centre:g}."
                )
        return replace(records, columns=columns, position=table.position[complete]), warnings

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

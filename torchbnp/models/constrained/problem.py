"""The model bound to its rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import complete_rows
from torchbnp.data.structures.records import Records, read_exact
from torchbnp.inference.settings import Adaptive
from torchbnp.inference.state import to_device
from torchbnp.modelling.fit import Results
from torchbnp.modelling.problem import Problem, Source, held_out, labelled_draws
from torchbnp.modelling.zero_mean_fit import spreads_and_correlations
from torchbnp.models.constrained.fit import ConstrainedFit
from torchbnp.models.constrained.kernel import ConstrainedKernel
from torchbnp.models.constrained.model import MeanConstrainedMixture
from torchbnp.named import Named
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.storage import Groups

DOUBTFUL = 4  # standard errors between the stated mean and the sample's

DIMENSIONS = {
    "log_weights": ("component",),
    "means": ("component", "column"),
    "covariances": ("component", "column", "other_column"),
}


class ConstrainedProblem(Problem):
    model: MeanConstrainedMixture

    def __init__(self, model: MeanConstrainedMixture, records: Records, source: Source) -> None:
        self.model, self.records, self.source = model, records, source

    @classmethod
    def from_table(cls, model: MeanConstrainedMixture, table: Table) -> "ConstrainedProblem":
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
        records = replace(records, columns=columns, position=table.position[complete])
        return cls(model, records, Source.of(table, records.position, warnings))

    def to_groups(self) -> Groups:
        return {"observed_data": self.records.to_dataset()}

    def scored_values(self) -> pd.DataFrame:
        return self.records.scored()

    def kernel(self, device: torch.device, adaptive: Adaptive | None = None) -> ConstrainedKernel:
        values = torch.from_numpy(self.records.intervals()[0].T.copy())
        return to_device(
            ConstrainedKernel(values[None], self.model.distribution._law(torch.ones_like(values[:, 0]), 0)), device
        )

    def mixture(self, record: Mapping[str, Tensor]) -> GaussianMixture:
        """In the user's units."""
        centre, scale = record["means"].new_tensor([(column.centre, column.scale) for column in self.records.columns]).T
        return GaussianMixture(
            record["log_weights"], centre + scale * record["means"], record["covariances"] * scale * scale[:, None]
        )

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        own = {name: record[name] for name in ("probability", "clusters")}
        return own | spreads_and_correlations(self.mixture(record), self.model.columns, "")

    def to_dataset(self, draws: Named) -> xr.Dataset:
        return labelled_draws(draws, DIMENSIONS, dict.fromkeys(("column", "other_column"), self.model.columns))

    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> ConstrainedFit:
        return ConstrainedFit(self, posterior, sample_stats)

    def hold_out(self, fraction: float, seed: int) -> tuple["ConstrainedProblem", Callable[..., Results]]:
        held = held_out([np.arange(len(self.records))], len(self.records), fraction, seed)
        training = type(self)(self.model, self.records.select(~held), self.source.using(self.records.position[~held]))
        return training, partial(ConstrainedFit._holdout_results, held=self.records.select(held))

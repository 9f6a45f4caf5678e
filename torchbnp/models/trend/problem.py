"""The model bound to its series."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.records import as_exact
from torchbnp.data.structures.survey import Survey, read_series
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.inference.state import to_device
from torchbnp.modelling.fit import Results
from torchbnp.modelling.problem import Problem, Source, held_out, labelled_draws
from torchbnp.modelling.zero_mean_fit import law_dimensions, law_mixture, law_scalars
from torchbnp.models.trend.fit import TrendFit
from torchbnp.models.trend.kernel import TrendKernel
from torchbnp.models.trend.model import TrendModel
from torchbnp.named import Named
from torchbnp.posterior.storage import Groups
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.stationary import StationaryLaw

INCREMENT_SCALE, FEWEST_VALUES = 0.1, 5

DIMENSIONS = law_dimensions("increments", "column") | law_dimensions("stationary", "column")
DIMENSIONS |= dict.fromkeys(("trend", "noise"), ("time",))


class TrendProblem(Problem):
    model: TrendModel

    def __init__(self, model: TrendModel, series: Survey, source: Source) -> None:
        self.model, self.series, self.source = model, series, source
        self.column = series.columns[0]
        self.to_user = torch.full((1, 1), self.column.scale, dtype=torch.float64)

    @classmethod
    def from_table(cls, model: TrendModel, table: Table) -> "TrendProblem":
        series, warnings = as_exact(
            *read_series(table, model.time, {model.response: ColumnType(type="continuous")}, model.time_step)
        )
        missing = np.isnan(series.recorded[:, 0])
        table.at(series.position).drop(missing, f"no value in column '{model.response}', which makes a gap")
        series = series.select(~missing)
        if len(series) < FEWEST_VALUES:
            raise InputError(
                f"{table.source}: column '{model.response}' has {len(series)} values, and needs {FEWEST_VALUES}"
            )
        return cls(model, series, Source.of(table, series.position, warnings))

    def to_groups(self) -> Groups:
        return {"observed_data": self.series.to_dataset()}

    def scored_values(self) -> pd.DataFrame:
        return self.series.scored()

    def kernel(self, device: torch.device, adaptive: Adaptive | None = None) -> TrendKernel:
        model, series, one = self.model, self.series, torch.ones(1, dtype=torch.float64)
        response = np.full(len(series.times), np.nan)
        response[series.period] = self.column.to_standard(series.recorded[:, 0])
        values, observed = torch.from_numpy(np.nan_to_num(response))[None], torch.from_numpy(~np.isnan(response))
        increments = cast(CentredLaw, model.increments._law(one, model.truncation, INCREMENT_SCALE))
        stationary = StationaryLaw(**vars(model.stationary._law(one, model.truncation)))
        return to_device(
            TrendKernel(values, observed, not observed.all(), increments, stationary, model.start_sd), device
        )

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

    def to_dataset(self, draws: Named) -> xr.Dataset:
        return labelled_draws(draws, DIMENSIONS, {"time": self.series.times})

    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> TrendFit:
        return TrendFit(self, posterior, sample_stats)

    def hold_out(self, fraction: float, seed: int) -> tuple["TrendProblem", Callable[..., Results]]:
        """Held-out periods become gaps."""
        held = held_out([np.arange(len(self.series))], len(self.series), fraction, seed)
        training = type(self)(self.model, self.series.select(~held), self.source.using(self.series.position[~held]))
        return training, partial(TrendFit._holdout_results, held=self.series.select(held))

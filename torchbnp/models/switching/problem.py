"""The model bound to its series."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.components.bases import IndependentBase
from torchbnp.components.means import GroupMeans
from torchbnp.components.normal import NormalFamily
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.survey import Survey, read_series
from torchbnp.inference.settings import Adaptive
from torchbnp.inference.state import to_device
from torchbnp.modelling.fit import Results
from torchbnp.modelling.problem import Problem, Source, held_out, labelled_draws
from torchbnp.models.switching import priors
from torchbnp.models.switching.emissions import Emissions
from torchbnp.models.switching.fit import SwitchingFit
from torchbnp.models.switching.kernel import SwitchingKernel
from torchbnp.models.switching.labels import low_to_high, renamed
from torchbnp.models.switching.model import MarkovSwitchingRegression
from torchbnp.named import Named
from torchbnp.posterior.intervals import row_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.storage import Groups
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import PARAMETER_NAMES
from torchbnp.weights.sticks import BetaSticks

_MATRIX = ("column", "other_column")
DIMENSIONS = dict.fromkeys((*PARAMETER_NAMES, "clusters", "leftover_weight"), ("regime",)) | {
    "base_mean": ("regime", "column"),
    "base_covariance": ("regime", *_MATRIX),
    "covariance_scale": ("regime", *_MATRIX),
    "log_weights": ("regime", "component"),
    "means": ("regime", "component", "column"),
    "covariances": ("regime", "component", *_MATRIX),
    "transitions": ("regime", "next_regime"),
    "path": ("time",),
    "external_means": ("regime", "external"),
    "external_covariances": ("regime", "external", "other_external"),
}


class SwitchingProblem(Problem):
    """The series' columns are the covariates, the response and then the external covariates."""

    model: MarkovSwitchingRegression

    def __init__(self, model: MarkovSwitchingRegression, series: Survey, source: Source) -> None:
        self.model, self.series, self.source = model, series, source
        self.size = len(model.covariates) + 1

    @classmethod
    def from_table(cls, model: MarkovSwitchingRegression, table: Table) -> "SwitchingProblem":
        series, warnings = read_series(table, model.time, model._column_types(), model.time_step)
        return cls(model, series, Source.of(table, series.position, warnings))

    def to_groups(self) -> Groups:
        return {"observed_data": self.series.to_dataset()}

    def scored_values(self) -> pd.DataFrame:
        return self.series.scored().iloc[:, : self.size]

    def kernel(self, device: torch.device, adaptive: Adaptive | None = None) -> SwitchingKernel:
        # Neighbours in the first column are near few components, which lets the allocation skip the others.
        model, size = self.model, self.size
        series = self.series.select(np.lexsort([self.series.period, self.series.recorded[:, 0]]))
        means, covariances = priors.regime_moments(model, series)
        lower, upper = (torch.from_numpy(bound) for bound in series.intervals())
        period, parts = torch.from_numpy(series.period), {"own": slice(size), "external": slice(size, None)}
        emissions = {
            name: Emissions.of(lower.T[None, part], upper.T[None, part], period)
            for name, part in parts.items()
            if name == "own" or model.external
        }
        df = model.priors.spread_df or 2.0 * (size + 1)
        spread = covariances[:, :size, :size]
        base = IndependentBase(GroupMeans(means[:, :size], spread, df, spread * (df - size - 1)), True)
        family = NormalFamily(
            base, priors.covariance_prior(model, series), replace(emissions["own"].rows, latent_columns=())
        )
        variances = covariances.diagonal(dim1=1, dim2=2)[:, size:]
        external = priors.external_prior(model, series, means[:, size:], variances) if model.external else None

        guessed = GaussianMixture(torch.zeros_like(means[:, :1]), means[:, None], covariances[:, None])
        guess = means.new_zeros(len(series.times), len(means))
        guess[period] = row_log_likelihoods(guessed.map(lambda tensor: tensor[None]), lower, upper)[0].T
        weights = build_weights(model.weights, "stick_breaking", model.truncation, -(-len(series) // len(means)))
        transitions = means.new_tensor(model._transitions())
        # Swapping regimes whose priors are the same would only hide that nothing tells them apart.
        pairs = [
            (r, s)
            for r, s in combinations(range(len(means)), 2)
            if not (means[r].equal(means[s]) and covariances[r].equal(covariances[s])) or model._are_unnamed
        ]
        kernel = SwitchingKernel(
            cast(BetaSticks, weights), family, external, transitions, emissions, len(guess), guess,
            torch.tensor(pairs, dtype=torch.int64).reshape(len(pairs), 2),
        )  # fmt: skip
        return to_device(kernel, device)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        each = {name: record[name] for name in (*PARAMETER_NAMES, "clusters") if name in record}
        if len(self.model.regimes) > 1:
            each = {"stay_probability": record["transitions"].diagonal(dim1=-2, dim2=-1)} | each
        regimes = list(enumerate(self.model.regimes))
        scalars = {f"{name}[{regime}]": values[..., r] for name, values in each.items() for r, regime in regimes}
        for j, column in enumerate(self.series.columns[self.size :]):
            means = column.centre + column.scale * record["external_means"][..., j]
            spreads = column.scale * record["external_covariances"][..., j, j].sqrt()
            scalars |= {f"external_mean[{regime}, {column.name}]": means[..., r] for r, regime in regimes}
            if self.model.priors.external_covariance == "common":
                scalars[f"external_sd[{column.name}]"] = spreads[..., 0]
            else:
                scalars |= {f"external_sd[{regime}, {column.name}]": spreads[..., r] for r, regime in regimes}
        return scalars | {"clusters": record["clusters"].sum(-1)}

    def to_dataset(self, draws: Named) -> xr.Dataset:
        names, regimes = [column.name for column in self.series.columns], list(self.model.regimes)
        if self.model._are_unnamed and len(regimes) > 1:
            response = np.full(len(self.series.times), np.nan)
            response[self.series.period] = self.series.recorded[:, self.size - 1]
            draws = renamed(draws, low_to_high(draws["path"], response, len(regimes)))
        labels = {"time": self.series.times, "regime": regimes, "next_regime": regimes}
        labels |= dict.fromkeys(_MATRIX, names[: self.size])
        return labelled_draws(
            draws, DIMENSIONS, labels | dict.fromkeys(("external", "other_external"), names[self.size :])
        )

    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> SwitchingFit:
        return SwitchingFit(self, posterior, sample_stats)

    def hold_out(self, fraction: float, seed: int) -> tuple["SwitchingProblem", Callable[..., Results]]:
        """Held-out periods become gaps."""
        held = held_out([np.arange(len(self.series))], len(self.series), fraction, seed)
        training = type(self)(self.model, self.series.select(~held), self.source.using(self.series.position[~held]))
        return training, partial(SwitchingFit._holdout_results, held=self.series.select(held))

"""The model bound to its series."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, cast

import numpy as np
import torch
import xarray as xr
from pyro.distributions import Dirichlet
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.components.bases import IndependentBase
from torchbnp.components.means import GroupMeans
from torchbnp.components.normal import NormalFamily
from torchbnp.data.structures.columns import Floats
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.models.switching import priors
from torchbnp.models.switching.emissions import Emissions
from torchbnp.models.switching.intake import SwitchingIntake
from torchbnp.models.switching.kernel import State, SwitchingKernel
from torchbnp.models.switching.labels import low_to_high, renamed
from torchbnp.models.switching.moments import regime_moments
from torchbnp.posterior.intervals import row_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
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


class SwitchingProblem(SwitchingIntake, Problem):
    """The series' columns are the covariates, the response and then the external covariates."""

    dimensions = DIMENSIONS

    def kernel(self, adaptive: Adaptive | None = None) -> SwitchingKernel:
        # Neighbours in the first column are near few components, which lets the allocation skip the others.
        model, size = self.model, self.size
        series = self.data.select(np.lexsort([self.data.period, self.data.recorded[:, 0]]))
        means, covariances = map(torch.from_numpy, regime_moments(model, series))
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
        return SwitchingKernel(
            cast(BetaSticks, weights), family, external, transitions, emissions, len(guess), guess,
            torch.tensor(pairs, dtype=torch.int64).reshape(len(pairs), 2),
        )  # fmt: skip

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        each = {name: record[name] for name in (*PARAMETER_NAMES, "clusters") if name in record}
        if len(self.model.regimes) > 1:
            each = {"stay_probability": record["transitions"].diagonal(dim1=-2, dim2=-1)} | each
        regimes = list(enumerate(self.model.regimes))
        scalars = {f"{name}[{regime}]": values[..., r] for name, values in each.items() for r, regime in regimes}
        for j, column in enumerate(self.data.columns[self.size :]):
            means = column.centre + column.scale * record["external_means"][..., j]
            spreads = column.scale * record["external_covariances"][..., j, j].sqrt()
            scalars |= {f"external_mean[{regime}, {column.name}]": means[..., r] for r, regime in regimes}
            if self.model.priors.external_covariance == "common":
                scalars[f"external_sd[{column.name}]"] = spreads[..., 0]
            else:
                scalars |= {f"external_sd[{regime}, {column.name}]": spreads[..., r] for r, regime in regimes}
        return scalars | {"clusters": record["clusters"].sum(-1)}

    def to_dataset(self, draws: Named) -> xr.Dataset:
        if self.model._are_unnamed and len(self.model.regimes) > 1:
            response = np.full(len(self.data.times), np.nan)
            response[self.data.period] = self.data.recorded[:, self.size - 1]
            draws = renamed(draws, low_to_high(draws["path"], response, len(self.model.regimes)))
        return super().to_dataset(draws)

    def coordinates(self) -> dict[str, Any]:
        names = [column.name for column in self.data.columns]
        return (
            {"time": self.data.times}
            | dict.fromkeys(("regime", "next_regime"), np.array(list(self.model.regimes)))
            | dict.fromkeys(_MATRIX, names[: self.size])
            | dict.fromkeys(("external", "other_external"), names[self.size :])
        )

    def prior_distributions(self) -> dict[str, Any]:
        """A Dirichlet cannot have a parameter of zero, so the transitions are left out if any move is forbidden."""
        kernel = self.kernel()
        moves = {"transitions": Dirichlet(kernel.transitions).to_event(1)} if kernel.transitions.all() else {}
        return super().prior_distributions() | kernel.family.prior_distributions() | moves

    def simulated_values(self, kernel: SwitchingKernel, state: State) -> Floats:
        """A row that has none of a part's columns stays a gap."""
        parts = []
        for name, emissions in kernel.emissions.items():
            values = state.members[name].values.mT
            by_period = values.new_full((len(values), kernel.periods, values.shape[2]), torch.nan)
            parts.append(by_period.index_copy(1, emissions.period, values)[:, self.data.period])
        return as_recorded(self.data.columns, torch.cat(parts, 2))

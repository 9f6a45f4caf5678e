"""Forecasts: the regime filtered forward from the last period, through whatever is known of the future."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbnp.data.structures.columns import Column, Floats
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.intervals import row_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.predictive import pooled
from torchbnp.posterior.weighting import Weighting, families


class Step(NamedTuple):
    time: Any
    log_regimes: Tensor  # (chain, draw, regime)
    response: GaussianMixture  # batch (chain, draw), on the standard scale
    weighting: Weighting | None  # of the draws, by how well each predicted the future values given so far


@dataclass(frozen=True)
class Forecast:
    mixtures: GaussianMixture  # batch (chain, draw, regime), of the covariates and then the response
    external: GaussianMixture | None
    transitions: Tensor  # (chain, draw, from, to)
    last: Tensor  # the regime of the last period: (chain, draw)
    times: list[Any]
    future: Floats  # standard values of all columns, NaN where unknown: (step, column)
    response: Column
    regimes: list[str]
    interval: float

    def regime_table(self) -> pd.DataFrame:
        tables = [self._bands(step, step.log_regimes.exp(), {"regime": self.regimes}) for step in self._steps()]
        return pd.concat(tables, ignore_index=True).rename(columns={"mean": "probability"})

    def density_table(self, grid: Floats) -> pd.DataFrame:
        points = torch.from_numpy(self.response.to_standard(grid))[:, None]
        axes = {"variable": self.response.name, "value": grid}
        tables = [
            self._bands(step, step.response.log_density(points).exp() / self.response.scale, axes)
            for step in self._steps()
        ]
        return pd.concat(tables, ignore_index=True)

    def response_table(self) -> pd.DataFrame:
        """The band is that of the response itself, not of its mean."""
        rows, tail = [], (1 - self.interval) / 2
        for time, _, mixture, weighting in self._steps():
            weights = self._weights(weighting)
            atoms = mixture.map(lambda tensor: tensor.flatten(0, 2))
            log_weights = (mixture.log_weights.flatten(0, 1) + weights.log()[:, None]).flatten()
            whole = GaussianMixture(log_weights, atoms.means, atoms.covariances)
            quantiles = whole.quantiles(log_weights.new_tensor([tail, 1 - tail, 0.5]))
            standard = torch.cat([log_weights.exp() @ whole.means, quantiles])
            rows.append((time, *self.response.to_exact(standard.numpy())))
        return pd.DataFrame(rows, columns=["time", "mean", "lower", "upper", "median"])

    def distribution(self) -> dist.MixtureSameFamily:
        """Of the last step's response."""
        *_, step = self._steps()
        scale = step.log_regimes.new_tensor([self.response.scale])
        return pooled(step.response.rescaled(self.response.centre, scale), self._weights(step.weighting))

    def next_mixture(self) -> GaussianMixture:
        """Of the first step's covariates and response, over all the regimes, given its external covariates."""
        log_regimes = self.transitions.take_along_dim(self.last[..., None, None], 2)[:, :, 0].log()
        if self.external:
            external = torch.from_numpy(self.future[0, self.mixtures.means.shape[-1] :])
            log_regimes = (log_regimes + _log_density(self.external, external)).log_softmax(2)
        joined = replace(self.mixtures, log_weights=log_regimes[..., None] + self.mixtures.log_weights)
        return joined.map(lambda tensor: tensor.flatten(2, 3))

    def _weights(self, weighting: Weighting | None) -> Tensor:
        return weighting.weights if weighting else torch.full((self.last.numel(),), 1 / self.last.numel())

    def _bands(self, step: Step, draws: Tensor, axes: dict[str, Any]) -> pd.DataFrame:
        return band_table(draws, {"time": step.time} | axes, self.interval, step.weighting)

    def _steps(self) -> Iterator[Step]:
        size, (chains, draws) = self.mixtures.means.shape[-1], self.last.shape
        log_regimes = torch.eye(len(self.regimes), dtype=torch.float64)[self.last].log()
        log_weights, weighting = torch.zeros(chains, draws, dtype=torch.float64), None
        for time, values in zip(self.times, torch.from_numpy(self.future), strict=True):
            log_regimes = (log_regimes[..., None] + self.transitions.log()).logsumexp(2)
            if self.external:
                log_regimes = log_regimes + _log_density(self.external, values[size:])
            known = np.flatnonzero(~values[:size].isnan()).tolist()
            log_joint, means, factor = self.mixtures.marginal([*known, size - 1]).given(values[None, known])
            log_joint = log_regimes[..., None] + log_joint[..., 0]
            log_total = log_joint.logsumexp((2, 3))
            log_joint = log_joint - log_total[..., None, None]
            log_regimes, log_weights = log_joint.logsumexp(3), log_weights + log_total
            if weighting or not values.isnan().all():
                weighting = Weighting(log_weights.flatten(), families(torch.arange(chains * draws), chains, draws))
            response = GaussianMixture(log_joint, means[..., 0], factor**2).map(lambda tensor: tensor.flatten(2, 3))
            yield Step(time, log_regimes, response, weighting)


def _log_density(mixtures: GaussianMixture, values: Tensor) -> Tensor:
    """Of the values that are not NaN, as (chain, draw, regime)."""
    bounds = (values.nan_to_num(end)[None] for end in (-np.inf, np.inf))
    each = row_log_likelihoods(mixtures.map(lambda tensor: tensor.flatten(1, 2)), *bounds)
    return each.view(mixtures.log_weights.shape[:3])

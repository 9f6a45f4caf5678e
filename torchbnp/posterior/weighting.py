"""Summaries of weighted particles, with Monte Carlo errors that respect their common ancestry.

Particles that descend from one chain are dependent, through its autocorrelation and through resampling, and those of
different chains nearly are not. So the variance of a weighted mean is the sum of each family's squared total error
(Chan and Lai 2013).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbnp.ops.summaries.mixing.reference import sort_last

FEWEST_FAMILIES = 20  # with fewer chains than this, each is cut into consecutive batches


@dataclass(frozen=True)
class Weighting:
    log_weights: Tensor  # (particle,)
    family: Tensor  # (particle,)

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    @property
    def effective_families(self) -> float:
        return float(1 / self.family.bincount(self.weights).square().sum())

    def select(self, particles: slice) -> "Weighting":
        return Weighting(self.log_weights[particles], self.family[particles])

    def summarise(self, draws: Tensor, interval: float) -> dict[str, Tensor]:
        """draws: (quantity, particle). R-hat does not apply to particles, and is NaN."""
        weights, tail = self.weights, (1 - interval) / 2
        ordered, order = sort_last(draws)
        probabilities = draws.new_tensor([tail, 1 - tail, 0.05, 0.95]).repeat(len(draws), 1)
        places = torch.searchsorted(weights[order].cumsum(1), probabilities).clamp(max=len(weights) - 1)
        lower, upper, *tails = ordered.gather(1, places).T
        mean, variance, ess = self._moments(draws)
        constant = ordered[:, 0] == ordered[:, -1]
        ess_tail = torch.fmin(*(self._moments((draws <= end[:, None]).double())[2] for end in tails))
        errors = {"ess": ess, "ess_tail": ess_tail, "mcse": (variance / ess).sqrt()}
        estimates = {"mean": mean, "lower": lower, "upper": upper, "rhat": mean * math.nan, "sd": variance.sqrt()}
        return estimates | {name: values.masked_fill(constant, math.nan) for name, values in errors.items()}

    def _moments(self, draws: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, variance and effective sample size, which is never above that of the weights alone."""
        weights = self.weights
        mean = draws @ weights
        errors = draws - mean[:, None]
        variance = errors.square() @ weights
        totals = draws.new_zeros(len(draws), int(self.family.max()) + 1).index_add_(1, self.family, errors * weights)
        ess = variance / totals.square().sum(1) * (1 - 1 / self.effective_families)
        return mean, variance, ess.clamp(max=1 / weights.square().sum())


def families(origin: Tensor, chains: int, draws: int) -> Tensor:
    """Group particles by where their ancestors stood among the chains' draws."""
    return origin * math.ceil(FEWEST_FAMILIES / chains) // draws

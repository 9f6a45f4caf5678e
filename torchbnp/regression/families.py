"""Response families. The sampler needs a log likelihood and its first two derivatives in the predictor.

A family holds the data as `lines`, (1 or chain, line, row). `gaps` are those between an ordinal response's cut-offs,
(chain, gap); other families have none. `fused_families` has each likelihood again, for the fused kernel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, pad

from torchbnp.distributions import draws
from torchbnp.regression.fused_layout import LOGIT, NORMAL


@dataclass(frozen=True)
class Family(ABC):
    lines: Tensor

    code: ClassVar[int]

    @abstractmethod
    def log_likelihood(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        """Of all the rows, up to a constant: (chain,)."""

    @abstractmethod
    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's score, and its curvature, which is minus the second derivative."""

    @abstractmethod
    def simulate(self, predictor: Tensor, gaps: Tensor, rng: Generator) -> Self:
        """With new data for each chain."""

    def rough_gaps(self) -> Tensor:
        """A start for them, (1 or chain, gap)."""
        return self.lines[:, :0, 0]


@dataclass(frozen=True)
class Ordinal(Family):
    """P(level > j) = logistic(η − γ_j), with γ_0 = 0. The lines count each level's observations, and may be weighted.

    A level's probability is logistic(η − γ_{j−1}) × logistic(γ_j − η) × (1 − exp(γ_{j−1} − γ_j)). So the likelihood is
    that of a binomial at each cut-off, between the two levels that meet there, times a factor for each gap.
    """

    code = LOGIT

    def log_likelihood(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        excess = predictor[:, None] - cutoffs_of(gaps)[..., None]
        at_cutoffs = self.lines[:, 1:] * logsigmoid(excess) + self.lines[:, :-1] * logsigmoid(-excess)
        at_gaps = self.lines[:, 1:-1].sum(2) * torch.log(-torch.expm1(-gaps))
        return at_cutoffs.sum((1, 2)) + at_gaps.sum(1)

    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        chance = torch.sigmoid(predictor[:, None] - cutoffs_of(gaps)[..., None])
        trials = self.lines[:, 1:] + self.lines[:, :-1]
        return (self.lines[:, 1:] - trials * chance).sum(1), (trials * chance * (1 - chance)).sum(1)

    def simulate(self, predictor: Tensor, gaps: Tensor, rng: Generator) -> Self:
        """Weighted counts are rounded up."""
        left = self.lines.sum(1).ceil().expand_as(predictor)
        log_past = logsigmoid(predictor[:, None] - cutoffs_of(gaps)[..., None])
        counts = []
        for chance in pad(log_past, (0, 0, 1, 0)).diff(dim=1).exp().unbind(1):
            going_on = torch.binomial(left, chance, rng)
            counts.append(left - going_on)
            left = going_on
        return replace(self, lines=torch.stack([*counts, left], 1))

    def rough_gaps(self) -> Tensor:
        totals = self.lines.sum(2) + 0.5
        below = totals @ totals.new_ones(totals.shape[1], totals.shape[1]).triu()
        return torch.logit(below[:, :-1] / below[:, -1:]).diff(dim=1)


@dataclass(frozen=True)
class Binomial(Ordinal):
    """The ordinal family with two levels: the lines count failures and successes."""


@dataclass(frozen=True)
class KnownVariance(Family):
    """Normal estimates with known errors. The lines are the estimates and their precisions."""

    code = NORMAL

    def log_likelihood(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        estimate, precision = self.lines.unbind(1)
        return -0.5 * (precision * (estimate - predictor).square()).sum(1)

    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        estimate, precision = self.lines.unbind(1)
        return precision * (estimate - predictor), precision.expand_as(predictor)

    def simulate(self, predictor: Tensor, gaps: Tensor, rng: Generator) -> Self:
        precision = self.lines[:, 1].expand_as(predictor)
        estimate = predictor + draws.normal(predictor, rng) * precision.rsqrt()
        return replace(self, lines=torch.stack([estimate, precision], 1))


def cutoffs_of(gaps: Tensor) -> Tensor:
    """From (..., gap) to (..., gap + 1), starting at 0."""
    size = gaps.shape[-1]
    return gaps @ gaps.new_ones(size, size + 1).triu(1)

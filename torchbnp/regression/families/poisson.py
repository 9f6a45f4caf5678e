"""Counts whose variance equals their mean, exp(η)."""

from dataclasses import dataclass, replace
from typing import Self

import pyro.distributions as dist
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.base.named import Named
from torchbnp.distributions.responses import Responses, by_row, over_draws
from torchbnp.ops.primitives.arithmetic.cpu import row_exp
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.lanes.fused import total_of
from torchbnp.ops.runtime.jit import Array, leaf
from torchbnp.regression.families.base import ResponseFamily
from torchbnp.regression.fused_layout import POISSON

LARGEST_RATE = 1e15  # that is simulated, since a vague prior's could overflow


@dataclass(frozen=True)
class Poisson(ResponseFamily):
    """The lines are each row's total count, and the number of observations that it pools."""

    is_additive = True

    @property
    def code(self) -> int:
        return POISSON

    @classmethod
    def lines_of(cls, values: Tensor, sizes: Tensor) -> Tensor:
        return torch.stack([values, torch.ones_like(values)])

    def log_likelihood(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        counts, copies = self.lines.unbind(1)
        return (counts * predictor - copies * predictor.exp()).sum(1)

    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        expected = self.lines[:, 1] * predictor.exp()
        return self.lines[:, 0] - expected, expected

    def simulate(self, predictor: Tensor, gaps: Tensor, rng: Generator) -> Self:
        copies = self.lines[:, 1].expand_as(predictor)
        return replace(self, lines=torch.stack([sample_counts(copies * predictor.exp(), rng), copies], 1))

    def rough_intercept(self, offset: Tensor) -> float:
        counts, copies = self.lines[0]
        return float((counts.sum() + 0.5).log() - (offset + copies.log()).logsumexp(0))

    def named_gaps(self, gaps: Tensor) -> Named:
        return {}

    def responses(self, predictor: Tensor, record: Named, trials: Tensor) -> Responses:
        return PoissonResponses(predictor)


@dataclass(frozen=True)
class PoissonResponses(Responses):
    link: Tensor

    def mean(self) -> Tensor:
        return self.link.exp()

    def cdf(self, values: Tensor) -> Tensor:
        return torch.special.gammaincc(values.floor().clamp(min=0) + 1, self.mean()[..., None]) * (values >= 0)

    def sample(self, rng: Generator) -> Tensor:
        return sample_counts(self.mean(), rng)

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        return lower * self.link - self.mean() - (lower + 1).lgamma()

    def distribution(self, draw_weights: Tensor) -> Distribution:
        return over_draws(dist.Poisson(by_row(self.mean())), draw_weights)


def sample_counts(rates: Tensor, rng: Generator) -> Tensor:
    return torch.poisson(rates.clamp(max=LARGEST_RATE), rng)


@leaf
def poisson_fit(lines: Array, predictor: Array, terms: Array) -> float:
    for row in range(lane(), predictor.shape[0], lanes()):
        terms[row] = lines[0, row] * predictor[row] - lines[1, row] * row_exp(predictor[row])
    return total_of(terms, terms.shape[0])


@leaf
def set_poisson_scores(lines: Array, predictor: Array, scores: Array) -> None:
    for row in range(lane(), scores.shape[0], lanes()):
        scores[row] = lines[0, row] - lines[1, row] * row_exp(predictor[row])

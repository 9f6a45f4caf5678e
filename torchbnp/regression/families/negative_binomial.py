"""Counts with the mean μ = exp(η) and the variance μ + μ² / size.

The one gap is 1 / √size, which is 0 for a Poisson. In η the likelihood is that of a binomial with the log odds
η − log size, in which the count is the successes and the size is the failures.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import pyro.distributions as dist
import scipy  # its slow submodules load on first use
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.responses import Responses, by_row, over_draws
from torchbnp.ops.primitives.arithmetic.cpu import row_exp
from torchbnp.ops.primitives.arithmetic.fused import log_rising as fused_log_rising
from torchbnp.ops.primitives.lanes.cpu import lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import total_of
from torchbnp.ops.runtime.jit import Array, leaf
from torchbnp.ops.weights.stick_terms.reference import log_rising
from torchbnp.regression.families.ordinal import softplus_rest
from torchbnp.regression.families.poisson import Poisson, sample_counts
from torchbnp.regression.fused_layout import NEGATIVE_BINOMIAL


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The lines are as a Poisson's, with one observation in each row."""

    is_additive = False

    @property
    def code(self) -> int:
        return NEGATIVE_BINOMIAL

    @property
    def gap_count(self) -> int:
        return 1

    def log_likelihood(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        return _log_masses(self.lines[:, 0], predictor, gaps**-2).sum(1)

    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        counts, size = self.lines[:, 0], gaps**-2
        log_odds = predictor - size.log()
        expected = (counts + size) * log_odds.sigmoid()
        return counts - expected, expected * (-log_odds).sigmoid()

    def simulate(self, predictor: Tensor, gaps: Tensor, rng: Generator) -> Self:
        counts = _sample(predictor, gaps**-2, rng)
        return replace(self, lines=torch.stack([counts, torch.ones_like(counts)], 1))

    def named_gaps(self, gaps: Tensor) -> Named:
        return {"size": gaps[:, 0] ** -2}

    def responses(self, predictor: Tensor, record: Named, trials: Tensor) -> Responses:
        return NegativeBinomialResponses(predictor, record["size"][..., None])


@dataclass(frozen=True)
class NegativeBinomialResponses(Responses):
    link: Tensor
    size: Tensor  # (chain, draw, 1)

    def mean(self) -> Tensor:
        return self.link.exp()

    def cdf(self, values: Tensor) -> Tensor:
        chance = (self.link - self.size.log()).sigmoid()[..., None]
        below = scipy.special.betaincc(*(each.numpy() for each in (values.floor() + 1, self.size[..., None], chance)))
        return torch.where(values >= 0, torch.from_numpy(below), 0.0)

    def sample(self, rng: Generator) -> Tensor:
        return _sample(self.link, self.size, rng)

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        return _log_masses(lower, self.link, self.size) - (lower + 1).lgamma()

    def distribution(self, draw_weights: Tensor) -> Distribution:
        components = dist.NegativeBinomial(by_row(self.size), logits=by_row(self.link - self.size.log()))
        return over_draws(components, draw_weights)


def _log_masses(counts: Tensor, predictor: Tensor, size: Tensor) -> Tensor:
    """But for the counts' factorials."""
    log_odds = predictor - size.log()
    return log_rising(size.log(), counts) + counts * logsigmoid(log_odds) + size * logsigmoid(-log_odds)


def _sample(predictor: Tensor, size: Tensor, rng: Generator) -> Tensor:
    log_factors = draws.log_gamma(size.expand_as(predictor), rng) - size.log()
    return sample_counts((predictor + log_factors).exp(), rng)


@leaf
def size_fit(lines: Array, gap: float) -> float:
    """Σ log Γ(count + size) − log Γ(size)."""
    total = 0.0
    for row in range(lane(), lines.shape[1], lanes()):
        total += fused_log_rising(1.0 / gap**2, lines[0, row])
    return lane_sum(total)


@leaf
def negative_binomial_fit(lines: Array, predictor: Array, gap: float, terms: Array) -> float:
    size = 1.0 / gap**2
    log_size = math.log(size)
    for row in range(lane(), predictor.shape[0], lanes()):
        log_odds = predictor[row] - log_size
        softplus = max(log_odds, 0.0) + softplus_rest(log_odds)
        terms[row] = lines[0, row] * log_odds - (lines[0, row] + size) * softplus
    return total_of(terms, terms.shape[0])


@leaf
def set_negative_binomial_scores(lines: Array, predictor: Array, gap: float, scores: Array) -> None:
    for row in range(lane(), scores.shape[0], lanes()):
        mean = row_exp(predictor[row])
        scores[row] = (lines[0, row] - mean) / (1.0 + gap**2 * mean)

"""Ordered levels: P(level > j) = F(η − γ_j), with γ_0 = 0. The lines count each level's observations.

F is the logistic function here, and the normal's in `probit`. A level's probability is then logistic(η − γ_{j−1}) ×
logistic(γ_j − η) × (1 − exp(γ_{j−1} − γ_j)). So the likelihood is that of a binomial at each cut-off, between the two
levels that meet there, times a factor for each gap.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, one_hot, pad

from torchbnp.base.named import Named
from torchbnp.distributions.responses import CutResponses, Responses
from torchbnp.ops.primitives.arithmetic.cpu import rough_logistic, rough_softplus_rest, row_exp, row_log
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.lanes.fused import total_of
from torchbnp.ops.runtime.jit import Array, inline, leaf
from torchbnp.regression.families.base import ResponseFamily
from torchbnp.regression.fused_layout import LOGIT


@dataclass(frozen=True)
class Ordinal(ResponseFamily):
    """The counts may be weighted."""

    is_additive = True

    @property
    def code(self) -> int:
        return LOGIT

    @property
    def gap_count(self) -> int:
        return self.lines.shape[1] - 2

    @classmethod
    def lines_of(cls, values: Tensor, sizes: Tensor) -> Tensor:
        return one_hot(values.long(), int(sizes.max())).T.double()

    def log_past(self, excess: Tensor) -> Tensor:
        """log F."""
        return logsigmoid(excess)

    def quantile(self, shares: Tensor) -> Tensor:
        """The inverse of F."""
        return torch.logit(shares)

    def error_cdf(self, value: Tensor) -> Tensor:
        return value.sigmoid()

    def log_probabilities(self, predictor: Tensor, cutoffs: Tensor) -> Tensor:
        """From (..., row) and (..., cut-off) to (..., row, level)."""
        excess = predictor[..., None] - cutoffs[..., None, :]
        at_gaps = pad(torch.log(-torch.expm1(-cutoffs.diff())), (1, 1))
        return pad(logsigmoid(excess), (1, 0)) + pad(logsigmoid(-excess), (0, 1)) + at_gaps[..., None, :]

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
        log_past = self.log_past(predictor[:, None] - cutoffs_of(gaps)[..., None])
        counts = []
        for chance in pad(log_past, (0, 0, 1, 0)).diff(dim=1).exp().unbind(1):
            going_on = torch.binomial(left, chance, rng)
            counts.append(left - going_on)
            left = going_on
        return replace(self, lines=torch.stack([*counts, left], 1))

    def rough_gaps(self) -> Tensor:
        totals = self.lines.sum(2) + 0.5
        below = totals @ totals.new_ones(totals.shape[1], totals.shape[1]).triu()
        return self.quantile(below[:, :-1] / below[:, -1:]).diff(dim=1)

    def rough_intercept(self, offset: Tensor) -> float:
        totals = self.lines[0].sum(1) + 0.5
        return float(-self.quantile(totals[0] / totals.sum()) - offset.mean())

    def named_gaps(self, gaps: Tensor) -> Named:
        return {"cutoffs": cutoffs_of(gaps)}

    def responses(self, predictor: Tensor, record: Named, trials: Tensor) -> Responses:
        return CutResponses(predictor, record["cutoffs"], self.error_cdf, self.log_probabilities)


def cutoffs_of(gaps: Tensor) -> Tensor:
    """From (..., gap) to (..., gap + 1), starting at 0."""
    size = gaps.shape[-1]
    return gaps @ gaps.new_ones(size, size + 1).triu(1)


@inline
def softplus_rest(x: float) -> float:
    """log(1 + exp(−|x|)), with the relative precision that a great many trials need."""
    small = row_exp(-abs(x))
    return row_log(1.0 + small) if small > 1e-4 else small * (1.0 - small * (0.5 - small / 3.0))


@leaf
def logit_gap_fit(lines: Array, gaps: Array) -> float:
    total = 0.0
    for gap in range(gaps.shape[0]):
        total += total_of(lines[gap + 1], lines.shape[1]) * math.log(-math.expm1(-gaps[gap]))
    return total


@leaf
def logit_fit(lines: Array, predictor: Array, gaps: Array, is_rough: bool, terms: Array) -> float:
    total = 0.0
    cutoff = 0.0
    for level in range(lines.shape[0] - 1):
        if level > 0:
            cutoff += gaps[level - 1]
        _set_binomial_terms(lines[level], lines[level + 1], predictor, cutoff, is_rough, terms)
        total += total_of(terms, terms.shape[0])
    return total


@leaf
def set_logit_scores(lines: Array, predictor: Array, gaps: Array, scores: Array) -> None:
    for row in range(lane(), scores.shape[0], lanes()):
        scores[row] = 0.0
    cutoff = 0.0
    for level in range(lines.shape[0] - 1):
        if level > 0:
            cutoff += gaps[level - 1]
        _add_binomial_scores(lines[level], lines[level + 1], predictor, cutoff, scores)


@leaf
def _set_binomial_terms(
    failures: Array, successes: Array, predictor: Array, cutoff: float, is_rough: bool, terms: Array
) -> None:
    if is_rough:
        for row in range(lane(), terms.shape[0], lanes()):
            terms[row] = rough_softplus_rest(predictor[row] - cutoff)
    else:
        for row in range(lane(), terms.shape[0], lanes()):
            terms[row] = softplus_rest(predictor[row] - cutoff)
    for row in range(lane(), terms.shape[0], lanes()):
        excess = predictor[row] - cutoff
        terms[row] = successes[row] * excess - (successes[row] + failures[row]) * (max(excess, 0.0) + terms[row])


@leaf
def _add_binomial_scores(failures: Array, successes: Array, predictor: Array, cutoff: float, scores: Array) -> None:
    for row in range(lane(), scores.shape[0], lanes()):
        chance = rough_logistic(predictor[row] - cutoff)
        scores[row] = scores[row] + successes[row] - (successes[row] + failures[row]) * chance

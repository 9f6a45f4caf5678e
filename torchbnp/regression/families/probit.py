"""`ordinal`, with the normal distribution function as its link. A level is an interval of a latent N(η, 1) value."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.ops.primitives.arithmetic.cpu import row_exp
from torchbnp.ops.primitives.lanes.cpu import dot, lane, lanes
from torchbnp.ops.primitives.normal.cpu import log_normal_mass as fused_log_mass
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI, log_normal_mass
from torchbnp.ops.rows.latents.cpu import rough_log_mass
from torchbnp.ops.runtime.jit import Array, inline, leaf
from torchbnp.regression.families.ordinal import Ordinal, cutoffs_of
from torchbnp.regression.fused_layout import PROBIT

FAR = 1e4  # the outer edges, which are finite so that their densities multiply to 0


@dataclass(frozen=True)
class OrdinalProbit(Ordinal):
    @property
    def code(self) -> int:
        return PROBIT

    def log_past(self, excess: Tensor) -> Tensor:
        return torch.special.log_ndtr(excess)

    def quantile(self, shares: Tensor) -> Tensor:
        return torch.special.ndtri(shares)

    def error_cdf(self, value: Tensor) -> Tensor:
        return torch.erfc(-value / math.sqrt(2)) / 2

    def log_probabilities(self, predictor: Tensor, cutoffs: Tensor) -> Tensor:
        return log_normal_mass(*_intervals(predictor, cutoffs))

    def log_likelihood(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        return (self.lines.mT * self.log_probabilities(predictor, cutoffs_of(gaps))).sum((1, 2))

    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """A level's score is the latent error's mean within its interval, and its curvature is 1 less its variance."""
        lower, upper = _intervals(predictor, cutoffs_of(gaps))
        log_masses = log_normal_mass(lower, upper)
        at_lower, at_upper = ((-(edge**2) / 2 - LOG_ROOT_TWO_PI - log_masses).exp() for edge in (lower, upper))
        scores = at_lower - at_upper
        curvatures = (scores**2 + upper * at_upper - lower * at_lower).clamp(0, 1)
        return (self.lines.mT * scores).sum(2), (self.lines.mT * curvatures).sum(2)


def _intervals(predictor: Tensor, cutoffs: Tensor) -> tuple[Tensor, Tensor]:
    """Of each row's error at each level."""
    edges = pad(pad(cutoffs, (1, 0), value=-FAR), (0, 1), value=FAR)[..., None, :] - predictor[..., None]
    return edges[..., :-1], edges[..., 1:]


@leaf
def probit_fit(lines: Array, predictor: Array, gaps: Array, is_rough: bool, terms: Array) -> float:
    total = 0.0
    lower = -FAR
    for level in range(lines.shape[0]):
        upper = _upper_edge(gaps, level, lower)
        _set_log_masses(lines[level], predictor, lower, upper, is_rough, terms)
        total += dot(lines[level], terms, terms.shape[0])
        lower = upper
    return total


@leaf
def set_probit_scores(lines: Array, predictor: Array, gaps: Array, terms: Array, scores: Array) -> None:
    for row in range(lane(), scores.shape[0], lanes()):
        scores[row] = 0.0
    lower = -FAR
    for level in range(lines.shape[0]):
        upper = _upper_edge(gaps, level, lower)
        _set_log_masses(lines[level], predictor, lower, upper, True, terms)
        _add_scores(lines[level], predictor, lower, upper, terms, scores)
        lower = upper


@inline
def _upper_edge(gaps: Array, level: int, lower: float) -> float:
    if level == 0:
        return 0.0
    if level > gaps.shape[0]:
        return FAR
    return lower + gaps[level - 1]


@leaf
def _set_log_masses(counts: Array, predictor: Array, lower: float, upper: float, is_rough: bool, terms: Array) -> None:
    """They are 0 in the rows that have no observation at this level."""
    for row in range(lane(), terms.shape[0], lanes()):
        rough = rough_log_mass(lower - predictor[row], upper - predictor[row])
        terms[row] = rough if counts[row] > 0.0 else 0.0
    for row in range(lane(), terms.shape[0], lanes()):
        if math.isnan(terms[row]) or (not is_rough and counts[row] > 0.0):
            terms[row] = fused_log_mass(lower - predictor[row], upper - predictor[row])


@leaf
def _add_scores(counts: Array, predictor: Array, lower: float, upper: float, log_masses: Array, scores: Array) -> None:
    for row in range(lane(), scores.shape[0], lanes()):
        log_constant = LOG_ROOT_TWO_PI + log_masses[row]
        at_lower = row_exp(max(-0.5 * (lower - predictor[row]) ** 2 - log_constant, -100.0))
        at_upper = row_exp(max(-0.5 * (upper - predictor[row]) ** 2 - log_constant, -100.0))
        scores[row] = scores[row] + counts[row] * (at_lower - at_upper)

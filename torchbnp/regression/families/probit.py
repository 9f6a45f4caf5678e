"""`ordinal`, with the normal distribution function as its link. A level is an interval of a latent N(η, 1) value."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.ops.primitives.arithmetic.cpu import real_cdf, real_exp, real_log, row_exp
from torchbnp.ops.primitives.lanes.cpu import dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import total_of
from torchbnp.ops.primitives.normal.cpu import log_normal_mass as fused_log_mass
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI, log_normal_mass
from torchbnp.ops.rows.latents.cpu import rough_log_mass
from torchbnp.ops.runtime.jit import Array, Real, inline, leaf, vectorise
from torchbnp.regression.families.ordinal import Ordinal, cutoffs_of
from torchbnp.regression.fused_layout import PROBIT

FAR = 1e4  # the outer edges, which are finite so that their densities multiply to 0
ROUGH_REACH = 6.0  # of a predictor, within which single precision serves two levels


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
    if lines.shape[0] == 2 and is_rough:
        return _binary_fit(lines[0], lines[1], predictor, terms)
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
    if lines.shape[0] == 2:
        _set_binary_scores(lines[0], lines[1], predictor, scores)
        return
    for row in range(lane(), scores.shape[0], lanes()):
        scores[row] = 0.0
    lower = -FAR
    for level in range(lines.shape[0]):
        upper = _upper_edge(gaps, level, lower)
        _set_log_masses(lines[level], predictor, lower, upper, True, terms)
        _add_scores(lines[level], predictor, lower, upper, terms, scores)
        lower = upper


@leaf
def _binary_fit(failures: Array, successes: Array, predictor: Array, terms: Array) -> float:
    """One tail, Φ(−|η|), gives both levels' probabilities."""
    vectorise()
    for row in range(lane(), terms.shape[0], lanes()):
        tail = real_cdf(Real(-min(abs(predictor[row]), ROUGH_REACH)))
        log_rarer = float(real_log(tail))
        log_commoner = float(real_log(Real(1.0) - tail))
        rarer = failures[row] if predictor[row] > 0.0 else successes[row]
        terms[row] = rarer * log_rarer + (failures[row] + successes[row] - rarer) * log_commoner
    for row in range(lane(), terms.shape[0], lanes()):
        if not abs(predictor[row]) < ROUGH_REACH:
            terms[row] = failures[row] * fused_log_mass(-FAR, -predictor[row])
            terms[row] += successes[row] * fused_log_mass(-predictor[row], FAR)
    return total_of(terms, terms.shape[0])


@leaf
def _set_binary_scores(failures: Array, successes: Array, predictor: Array, scores: Array) -> None:
    """φ(η) × (successes / Φ(η) − failures / Φ(−η))."""
    vectorise()
    for row in range(lane(), scores.shape[0], lanes()):
        distance = Real(min(abs(predictor[row]), ROUGH_REACH))
        density = real_exp(Real(-0.5) * distance * distance - Real(LOG_ROOT_TWO_PI))
        tail = real_cdf(-distance)
        of_rarer = float(density / tail)
        of_commoner = float(density / (Real(1.0) - tail))
        of_success = of_commoner if predictor[row] > 0.0 else of_rarer
        of_failure = of_rarer if predictor[row] > 0.0 else of_commoner
        scores[row] = successes[row] * of_success - failures[row] * of_failure
    for row in range(lane(), scores.shape[0], lanes()):
        if not abs(predictor[row]) < ROUGH_REACH:
            log_density = -0.5 * predictor[row] ** 2 - LOG_ROOT_TWO_PI
            scores[row] = successes[row] * math.exp(log_density - fused_log_mass(-predictor[row], FAR))
            scores[row] -= failures[row] * math.exp(log_density - fused_log_mass(-FAR, -predictor[row]))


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

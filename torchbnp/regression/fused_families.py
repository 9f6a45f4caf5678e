"""The families' log likelihoods and scores, for the fused kernel. Each follows its class in `families`."""

import math

from torchbnp.ops.primitives.arithmetic.cpu import rough_logistic, rough_softplus_rest
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import total_of
from torchbnp.ops.runtime.jit import Array, Record, leaf
from torchbnp.regression.fused_layout import NORMAL, PREDICTOR, SCORE, TERMS


@leaf
def log_likelihood(data: Record, work: Record, c: int) -> float:
    """At the predictor in `work.rows`."""
    lines = data.lines[c % data.lines.shape[0]]
    predictor = work.rows[c, PREDICTOR]
    terms = work.rows[c, TERMS]
    if data.family == NORMAL:
        for row in range(lane(), predictor.shape[0], lanes()):
            terms[row] = (lines[0, row] - predictor[row]) ** 2
        return -0.5 * dot(terms, lines[1], terms.shape[0])
    total = 0.0
    cutoff = 0.0
    for level in range(lines.shape[0] - 1):
        if level > 0:
            gap = work.gaps[c, level - 1]
            cutoff += gap
            total += total_of(lines[level], lines.shape[1]) * math.log(-math.expm1(-gap))
        _set_binomial_terms(lines[level], lines[level + 1], predictor, cutoff, terms)
        total += total_of(terms, terms.shape[0])
    return total


@leaf
def set_scores(data: Record, work: Record, c: int) -> None:
    lines = data.lines[c % data.lines.shape[0]]
    predictor = work.rows[c, PREDICTOR]
    scores = work.rows[c, SCORE]
    if data.family == NORMAL:
        for row in range(lane(), scores.shape[0], lanes()):
            scores[row] = lines[1, row] * (lines[0, row] - predictor[row])
    else:
        for row in range(lane(), scores.shape[0], lanes()):
            scores[row] = 0.0
        cutoff = 0.0
        for level in range(lines.shape[0] - 1):
            if level > 0:
                cutoff += work.gaps[c, level - 1]
            _add_binomial_scores(lines[level], lines[level + 1], predictor, cutoff, scores)
    barrier()


@leaf
def _set_binomial_terms(failures: Array, successes: Array, predictor: Array, cutoff: float, terms: Array) -> None:
    for row in range(lane(), terms.shape[0], lanes()):
        excess = predictor[row] - cutoff
        log_one_plus_exp = max(excess, 0.0) + rough_softplus_rest(excess)
        terms[row] = successes[row] * excess - (successes[row] + failures[row]) * log_one_plus_exp


@leaf
def _add_binomial_scores(failures: Array, successes: Array, predictor: Array, cutoff: float, scores: Array) -> None:
    for row in range(lane(), scores.shape[0], lanes()):
        chance = rough_logistic(predictor[row] - cutoff)
        scores[row] = scores[row] + successes[row] - (successes[row] + failures[row]) * chance

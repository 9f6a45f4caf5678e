"""Choosing among the families' functions in the fused kernel. All are at the predictor in `work.rows`.

A normal response needs no scores, and its likelihood mostly comes from `fused_squares`.
"""

from torchbnp.ops.primitives.lanes.cpu import barrier
from torchbnp.ops.primitives.lanes.fused import put
from torchbnp.ops.runtime.jit import Record, inline, leaf
from torchbnp.regression.families.gaussian import normal_fit, squares_of
from torchbnp.regression.families.negative_binomial import negative_binomial_fit, set_negative_binomial_scores, size_fit
from torchbnp.regression.families.ordinal import logit_fit, logit_gap_fit, set_logit_scores
from torchbnp.regression.families.poisson import poisson_fit, set_poisson_scores
from torchbnp.regression.families.probit import probit_fit, set_probit_scores
from torchbnp.regression.fused_layout import (
    GAUSSIAN,
    LOGIT,
    NEGATIVE_BINOMIAL,
    POISSON,
    PREDICTOR,
    PROBIT,
    SCORE,
    TERMS,
)


@inline
def spread_of(data: Record, work: Record, c: int) -> float:
    if data.family == GAUSSIAN:
        return work.gaps[c, 0]
    return 1.0


@leaf
def set_gap_fit(data: Record, work: Record, c: int) -> None:
    """The part of the log likelihood that need be found only when the gaps change."""
    lines = data.lines[c % data.lines.shape[0]]
    fit = 0.0
    if data.family == LOGIT:
        fit = logit_gap_fit(lines, work.gaps[c])
    elif data.family == NEGATIVE_BINOMIAL:
        fit = size_fit(lines, work.gaps[c, 0])
    put(work.gap_fit[c], 0, fit)


@leaf
def log_likelihood(data: Record, work: Record, c: int) -> float:
    lines = data.lines[c % data.lines.shape[0]]
    predictor = work.rows[c, PREDICTOR]
    terms = work.rows[c, TERMS]
    fit = work.gap_fit[c, 0]
    if data.family == LOGIT:
        fit += logit_fit(lines, predictor, work.gaps[c], data.is_rough > 0, terms)
    elif data.family == PROBIT:
        fit += probit_fit(lines, predictor, work.gaps[c], data.is_rough > 0, terms)
    elif data.family == POISSON:
        fit += poisson_fit(lines, predictor, terms)
    elif data.family == NEGATIVE_BINOMIAL:
        fit += negative_binomial_fit(lines, predictor, work.gaps[c, 0], terms)
    else:
        fit += normal_fit(squares_of(lines, predictor, terms), terms.shape[0], spread_of(data, work, c))
    return fit


@leaf
def set_scores(data: Record, work: Record, c: int) -> None:
    lines = data.lines[c % data.lines.shape[0]]
    predictor = work.rows[c, PREDICTOR]
    scores = work.rows[c, SCORE]
    if data.family == LOGIT:
        set_logit_scores(lines, predictor, work.gaps[c], scores)
    elif data.family == PROBIT:
        set_probit_scores(lines, predictor, work.gaps[c], work.rows[c, TERMS], scores)
    elif data.family == POISSON:
        set_poisson_scores(lines, predictor, scores)
    else:
        set_negative_binomial_scores(lines, predictor, work.gaps[c, 0], scores)
    barrier()

"""The labels' probability under beta sticks, which the lanes share."""

import math

from torch import Tensor

from torchbnp.ops.primitives.arithmetic.fused import log_rising
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.lanes.fused import sums_before, total_of
from torchbnp.ops.runtime.jit import Array, Index, inline, kernel
from torchbnp.ops.runtime.shares import in_shares
from torchbnp.ops.weights.stick_terms.reference import LOG_HUGE


def stick_terms(counts: Tensor, a: Tensor, b: Tensor, log_extra: Tensor) -> Tensor:
    terms = counts.new_empty(len(counts), a.shape[1])
    in_shares(lambda share, *arrays: share.launch(terms_kernel, *arrays), counts, a, b, log_extra, terms)
    return terms


@kernel
def terms_kernel(first: Index, count: int, counts: Array, a: Array, b: Array, log_extra: Array, terms: Array) -> None:
    sticks = terms.shape[1]
    for c in range(first, first + count):
        rows = total_of(counts[c], counts.shape[1])
        sums_before(counts[c], sticks, terms[c])
        for k in range(lane(), sticks, lanes()):
            passed = rows - terms[c, k] - counts[c, k]
            terms[c, k] = stick_term(a[c % len(a), k], b[c % len(b), k], counts[c, k], passed, log_extra[c])


@inline
def stick_term(a: float, b: float, taken: float, passed: float, log_extra: float) -> float:
    """log B(a + taken, b + passed + extra) − log B(a, b). A huge `extra` enters through its log alone."""
    start = b + passed + math.exp(min(log_extra, 2.0 * LOG_HUGE))
    beyond = (a + taken) * max(log_extra - 2.0 * LOG_HUGE, 0.0)
    return log_rising(b, a) + log_rising(a, taken) - log_rising(start, a + taken) - beyond

"""The labels' probability under beta sticks, with a thread for each stick."""

import math

from torch import Tensor

from torchbnp.ops.arithmetic.gpu import log_add, sum_of
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index
from torchbnp.ops.stick_terms.reference import LOG_HUGE, LOG_LARGE


def stick_terms(counts: Tensor, a: Tensor, b: Tensor, log_extra: Tensor) -> Tensor:
    terms = counts.new_empty(len(counts), a.shape[1])
    launch(_terms_kernel, terms.shape, counts, a.expand_as(terms), b.expand_as(terms), log_extra, terms)
    return terms


def stick_term(a: float, b: float, taken: float, passed: float, log_extra: float) -> float:
    log_second = log_add(math.log(b + passed), log_extra)
    prior = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return prior + math.lgamma(a + taken) - log_rising(log_second, a + taken)


def log_rising(log_start: float, steps: float) -> float:
    start = math.exp(min(log_start, 2.0 * LOG_HUGE))
    if log_start < LOG_LARGE:
        return math.lgamma(start + steps) - math.lgamma(start)
    return steps * (log_start - 1.0) + (start + steps - 0.5) * math.log1p(steps / start)


def _terms_kernel(c: Index, k: Index, counts: Array, a: Array, b: Array, log_extra: Array, terms: Array) -> None:
    terms[c, k] = stick_term(a[c, k], b[c, k], counts[c, k], sum_of(counts[c], k + 1), log_extra[c])

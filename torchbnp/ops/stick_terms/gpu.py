"""The labels' probability under beta sticks, with a thread for each stick."""

from torch import Tensor

from torchbnp.ops.arithmetic.fused import sum_of
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index
from torchbnp.ops.stick_terms.fused import stick_term


def stick_terms(counts: Tensor, a: Tensor, b: Tensor, log_extra: Tensor) -> Tensor:
    terms = counts.new_empty(len(counts), a.shape[1])
    launch(_terms_kernel, terms.shape, counts, a.expand_as(terms), b.expand_as(terms), log_extra, terms)
    return terms


def _terms_kernel(c: Index, k: Index, counts: Array, a: Array, b: Array, log_extra: Array, terms: Array) -> None:
    terms[c, k] = stick_term(a[c, k], b[c, k], counts[c, k], sum_of(counts[c], k + 1), log_extra[c])

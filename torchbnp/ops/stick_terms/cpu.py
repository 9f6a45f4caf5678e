"""Stick terms in one pass, skipping the sticks that nothing reaches."""

from torch import Tensor

from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import Array, kernel
from torchbnp.ops.stick_terms.fused import stick_term


def stick_terms(counts: Tensor, a: Tensor, b: Tensor, log_extra: Tensor) -> Tensor:
    terms = empty(len(counts), a.shape[1])
    launch(terms_kernel, counts, a, b, log_extra, terms)
    return terms


@kernel
def terms_kernel(counts: Array, first: Array, second: Array, log_extra: Array, terms: Array) -> None:
    for c in range(len(counts)):
        passed = 0.0
        for k in range(counts.shape[1] - 1, -1, -1):
            if k < terms.shape[1]:
                a, b = first[c % len(first), k], second[c % len(second), k]
                terms[c, k] = stick_term(a, b, counts[c, k], passed, log_extra[c])
            passed += counts[c, k]

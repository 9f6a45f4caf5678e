"""One row's part in a stick's regression."""

import math

from torchbnp.ops.runtime.jit import Array, leaf


@leaf
def add_row(coefficients: Array, terms: Array, side: float, sums: Array) -> None:
    """sums: the information's lower triangle, then a line with the score and the log likelihood. side: 1 or −1."""
    size = terms.shape[0]
    logit = 0.0
    for i in range(size):
        logit += side * coefficients[i] * terms[i]
    odds = math.exp(-abs(logit))
    missed = (odds if logit > 0.0 else 1.0) / (1.0 + odds)
    sums[size, size] = sums[size, size] + min(logit, 0.0) - math.log(1.0 + odds)
    for i in range(size):
        sums[size, i] = sums[size, i] + side * missed * terms[i]
        for j in range(i + 1):
            sums[i, j] = sums[i, j] + missed * (1.0 - missed) * terms[i] * terms[j]

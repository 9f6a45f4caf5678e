"""Stick terms in one pass, skipping the sticks that nothing reaches."""

import math

from torch import Tensor

from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import Array, kernel
from torchbnp.ops.stick_terms.reference import LOG_HUGE, LOG_LARGE


def stick_terms(counts: Tensor, a: Tensor, b: Tensor, log_extra: Tensor) -> Tensor:
    terms = empty(len(counts), a.shape[1])
    launch(terms_kernel, counts, a, b, log_extra, terms)
    return terms


@kernel
def terms_kernel(counts: Array, first: Array, second: Array, log_extra: Array, terms: Array) -> None:
    for c in range(len(counts)):
        passed = math.exp(min(log_extra[c], 2 * LOG_HUGE))
        for k in range(counts.shape[1] - 1, -1, -1):
            taken = counts[c, k]
            if k < terms.shape[1]:
                a, b = first[c % len(first), k], second[c % len(second), k]
                start, steps, term = b + passed, a + taken, 0.0
                if taken + passed > 0:
                    term = math.log(b) if a == 1 else math.lgamma(a + b) - math.lgamma(b)
                    if taken > 0:
                        term += math.lgamma(steps) - math.lgamma(a)
                    if start > math.exp(LOG_LARGE):
                        log_start = max(math.log(start), log_extra[c])
                        term -= steps * (log_start - 1) + (start + steps - 0.5) * math.log1p(steps / start)
                    else:
                        term -= math.log(start) if steps == 1 else math.lgamma(start + steps) - math.lgamma(start)
                terms[c, k] = term
            passed += taken

"""The two steps of `draw_beta_sticks` for one chain, as other kernels call them."""

import math

import numpy as np

from torchbnp.ops.arithmetic.fused import log_sigmoid, sum_of
from torchbnp.ops.random.cpu import chi_square, uniform
from torchbnp.ops.random.fused import accepts
from torchbnp.ops.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.jit import Array, Key, leaf

TAKEN, LEFT = 0, 1  # of `shares`, which are log v and log(1 − v)


@leaf
def swap_labels(key: Key, counts: Array, a: Array, b: Array, order: Array) -> None:
    """Fills one chain's `order`."""
    size = counts.shape[0]
    for k in range(size):
        order[k] = np.int64(k)
    for parity in range(2):
        passed = sum_of(counts, 0) - float(parity) * counts[int(order[0])]
        for k in range(parity, size - 1, 2):
            first = counts[int(order[k])]
            second = counts[int(order[k + 1])]
            passed -= first + second
            if first != second:
                gain = _log_pair(a, b, k, second, first, passed) - _log_pair(a, b, k, first, second, passed)
                if accepts(key, k, gain):
                    label = order[k]
                    order[k] = order[k + 1]
                    order[k + 1] = label


@leaf
def draw_share(key: Key, counts: Array, a: Array, b: Array, order: Array, k: int, shares: Array) -> None:
    """Fills one chain's `shares` for stick k."""
    size = counts.shape[0]
    passed = 0.0
    for later in range(k + 1, size):
        passed += counts[int(order[later])]
    gap = _log_gamma(key, size, TAKEN, k, a[k] + counts[int(order[k])]) - _log_gamma(key, size, LEFT, k, b[k] + passed)
    shares[TAKEN, k] = log_sigmoid(gap)
    shares[LEFT, k] = log_sigmoid(-gap)


@leaf
def _log_gamma(key: Key, size: int, side: int, k: int, shape: float) -> float:
    square = chi_square(key, 3 * size + (side * (size - 1) + k) * CHI_SQUARE_COUNTERS, 2.0 * shape + 2.0)
    return math.log(square) + math.log(uniform(key, (1 + side) * size + k)) / shape


@leaf
def _log_beta(first: float, second: float) -> float:
    return math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second)


@leaf
def _log_pair(a: Array, b: Array, k: int, first: float, second: float, passed: float) -> float:
    total = _log_beta(a[k] + first, b[k] + second + passed)
    if k + 1 < a.shape[0]:
        total += _log_beta(a[k + 1] + second, b[k + 1] + passed)
    return total

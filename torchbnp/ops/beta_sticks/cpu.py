"""Label swaps and stick draws in one pass."""

import math

import numpy as np
from torch import Tensor

from torchbnp.ops.random.cpu import chi_square, uniform
from torchbnp.ops.random.reference import TRIES
from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import Array, kernel, serial


def draw_beta_sticks(key: Tensor, counts: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    result = empty(*counts.shape), empty(*counts.shape, dtype=np.int64)
    launch(beta_sticks_kernel, key, counts, a, b, *result)
    return result


@kernel
def beta_sticks_kernel(key: Array, counts: Array, a: Array, b: Array, log_weights: Array, order: Array) -> None:
    size = counts.shape[1]
    for c in range(len(key)):
        total = 0.0
        for k in range(size):
            order[c, k] = k
            total += counts[c, k]
        for parity in range(2):
            beyond = total - parity * counts[c, order[c, 0]]
            for k in range(parity, size - 1, 2):
                first, second = counts[c, order[c, k]], counts[c, order[c, k + 1]]
                beyond -= first + second
                if first != second:
                    gain = _pair(a[c], b[c], k, second, first, beyond) - _pair(a[c], b[c], k, first, second, beyond)
                    if math.log(uniform(key[c], k)) < gain:
                        order[c, k], order[c, k + 1] = order[c, k + 1], order[c, k]
        reached, passed = 0.0, total
        for k in range(size - 1):
            taken = counts[c, order[c, k]]
            passed -= taken
            gap = _log_gamma(key[c], size, 0, k, a[c, k] + taken) - _log_gamma(key[c], size, 1, k, b[c, k] + passed)
            shared = math.log1p(math.exp(-abs(gap)))
            log_weights[c, k] = reached + min(gap, 0.0) - shared
            reached += min(-gap, 0.0) - shared
        log_weights[c, size - 1] = reached


@serial
def _pair(a: Array, b: Array, k: int, first: float, second: float, beyond: float) -> float:
    total = _log_beta(a[k] + first, b[k] + second + beyond)
    return total + _log_beta(a[k + 1] + second, b[k + 1] + beyond) if k + 1 < len(a) else total


@serial
def _log_beta(first: float, second: float) -> float:
    return math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second)


@serial
def _log_gamma(key: int, size: int, side: int, k: int, shape: float) -> float:
    start = 3 * size + (side * (size - 1) + k) * (2 * TRIES + 1)
    return math.log(chi_square(key, start, 2 * shape + 2)) + math.log(uniform(key, (1 + side) * size + k)) / shape

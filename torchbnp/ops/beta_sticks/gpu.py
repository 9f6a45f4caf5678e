"""Beta sticks: a thread for each chain's swaps, and then one for each stick."""

import math

import warp as wp
from torch import Tensor

from torchbnp.ops.arithmetic.gpu import log_sigmoid, sum_of
from torchbnp.ops.random.gpu import CHI_SQUARE_COUNTERS, Key, accepts, chi_square, uniform
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index

TAKEN, LEFT = 0, 1


def draw_beta_sticks(key: Tensor, counts: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    order, shares = key.new_empty(counts.shape), counts.new_empty(len(key), 2, counts.shape[1] - 1)
    a, b = a.expand_as(shares[:, 0]), b.expand_as(shares[:, 0])
    launch(_swaps_kernel, key.shape, key, counts, a, b, order)
    launch(_shares_kernel, a.shape, key, counts, a, b, order, shares)
    return break_sticks(shares), order


def break_sticks(shares: Tensor) -> Tensor:
    """From log v and log(1 − v), (chain, 2, stick), to each stick's log mass and that of what they all leave."""
    log_masses = shares.new_empty(len(shares), shares.shape[2] + 1)
    launch(_break_kernel, log_masses.shape, shares, log_masses)
    return log_masses


def swap_labels(key: Key, counts: Array, a: Array, b: Array, order: Array) -> None:
    """Fills one chain's `order`."""
    size = counts.shape[0]
    for k in range(size):
        order[k] = wp.int64(k)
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


def draw_share(key: Key, counts: Array, a: Array, b: Array, order: Array, k: int, shares: Array) -> None:
    """Fills one chain's `shares` for stick k."""
    size = counts.shape[0]
    passed = 0.0
    for later in range(k + 1, size):
        passed += counts[int(order[later])]
    gap = _log_gamma(key, size, TAKEN, k, a[k] + counts[int(order[k])]) - _log_gamma(key, size, LEFT, k, b[k] + passed)
    shares[TAKEN, k] = log_sigmoid(gap)
    shares[LEFT, k] = log_sigmoid(-gap)


def _log_gamma(key: Key, size: int, side: int, k: int, shape: float) -> float:
    square = chi_square(key, 3 * size + (side * (size - 1) + k) * CHI_SQUARE_COUNTERS, 2.0 * shape + 2.0)
    return math.log(square) + math.log(uniform(key, (1 + side) * size + k)) / shape


def _log_beta(first: float, second: float) -> float:
    return math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second)


def _log_pair(a: Array, b: Array, k: int, first: float, second: float, passed: float) -> float:
    total = _log_beta(a[k] + first, b[k] + second + passed)
    if k + 1 < a.shape[0]:
        total += _log_beta(a[k + 1] + second, b[k + 1] + passed)
    return total


def _swaps_kernel(c: Index, key: Array, counts: Array, a: Array, b: Array, order: Array) -> None:
    swap_labels(key[c], counts[c], a[c], b[c], order[c])


def _shares_kernel(
    c: Index, k: Index, key: Array, counts: Array, a: Array, b: Array, order: Array, shares: Array
) -> None:
    draw_share(key[c], counts[c], a[c], b[c], order[c], k, shares[c])


def _break_kernel(c: Index, k: Index, shares: Array, log_masses: Array) -> None:
    total = 0.0
    for j in range(k):
        total += shares[c, LEFT, j]
    log_masses[c, k] = total + shares[c, TAKEN, k] if k < shares.shape[2] else total

"""Beta sticks. One lane swaps the labels, and then the lanes share the sticks."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.fused import log_sigmoid, sum_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.primitives.random.fused import accepts, chi_square
from torchbnp.ops.primitives.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.jit import Array, Index, Key, kernel, leaf
from torchbnp.ops.runtime.shares import Share, in_shares

TAKEN, LEFT = 0, 1  # the lines of `shares`, which are log v and log(1 − v)


def draw_beta_sticks(key: Tensor, counts: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    log_weights = counts.new_empty(counts.shape)
    order = key.new_empty(counts.shape)
    in_shares(set_beta_sticks, key, counts, a, b, log_weights, order)
    return log_weights, order


def set_beta_sticks(share: Share, key: Any, counts: Any, a: Any, b: Any, log_weights: Any, order: Any) -> None:
    share.launch(beta_sticks_kernel, key, counts, a, b, share.scratch(2, counts.shape[1]), log_weights, order)


@kernel
def beta_sticks_kernel(
    first: Index, count: int, key: Array, counts: Array, a: Array, b: Array, spare: Array, log_weights: Array,
    order: Array,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        shares = spare[c % len(spare)]
        draw_shares(key[c], counts[c], a[c % len(a)], b[c % len(b)], order[c], shares)
        break_shares(shares[TAKEN], shares[LEFT], counts.shape[1] - 1, log_weights[c])


@leaf
def break_shares(log_taken: Array, log_left: Array, sticks: int, log_masses: Array) -> float:
    """mass_k = v_k Π_{j<k} (1 − v_j). Any entry after the sticks gets what they leave, whose log is returned."""
    barrier()
    edge = 0.0
    for k in range(sticks):  # by every lane, so that the rounding does not depend on how many there are
        if lane() == 0:
            log_masses[k] = edge + log_taken[k]
        edge += log_left[k]
    for k in range(sticks + lane(), log_masses.shape[0], lanes()):
        log_masses[k] = edge
    barrier()
    return edge


@leaf
def draw_shares(key: Key, counts: Array, a: Array, b: Array, order: Array, shares: Array) -> None:
    """The new order, and then v_k ~ Beta(a_k + n_k, b_k + n_{>k}), as a ratio of two gamma variables."""
    size = counts.shape[0]
    if lane() == 0:
        _swap_labels(key, counts, a, b, order)
        passed = 0.0
        for k in range(size - 2, -1, -1):
            passed += counts[int(order[k + 1])]
            shares[LEFT, k] = passed
    barrier()
    for k in range(lane(), size - 1, lanes()):
        first = a[k] + counts[int(order[k])]
        second = b[k] + shares[LEFT, k]
        if first == 1.0:
            shares[LEFT, k] = math.log(uniform(key, (1 + LEFT) * size + k)) / second
            shares[TAKEN, k] = math.log(-math.expm1(shares[LEFT, k]))
        else:
            gap = _log_gamma(key, size, TAKEN, k, first) - _log_gamma(key, size, LEFT, k, second)
            shares[TAKEN, k] = log_sigmoid(gap)
            shares[LEFT, k] = log_sigmoid(-gap)


@leaf
def _swap_labels(key: Key, counts: Array, a: Array, b: Array, order: Array) -> None:
    """Metropolis swaps of the even pairs of neighbours, and then of the odd ones."""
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
def _log_gamma(key: Key, size: int, side: int, k: int, shape: float) -> float:
    square = chi_square(key, 3 * size + (side * (size - 1) + k) * CHI_SQUARE_COUNTERS, 2.0 * shape + 2.0)
    return math.log(square) + math.log(uniform(key, (1 + side) * size + k)) / shape


@leaf
def _log_beta(first: float, second: float) -> float:
    return math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second)


@leaf
def _log_pair(a: Array, b: Array, k: int, first: float, second: float, passed: float) -> float:
    """The log probability of the labels at sticks k and k + 1, with those sticks integrated out."""
    total = _log_beta(a[k] + first, b[k] + second + passed)
    if k + 1 < a.shape[0]:
        total += _log_beta(a[k + 1] + second, b[k + 1] + passed)
    return total

"""A Dirichlet process's order and weights. One lane runs the race, and then the lanes share the sticks."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.cpu import log_share, row_log
from torchbnp.ops.primitives.arithmetic.fused import index_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.lanes.fused import put, total_of
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.primitives.random.fused import chi_square
from torchbnp.ops.primitives.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.jit import Array, Index, Key, inline, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares
from torchbnp.ops.weights.beta_sticks.fused import break_shares
from torchbnp.ops.weights.dirichlet_sticks.reference import FEW, Pieces

WAITS, TIMES, PASSED, LOG_TAKEN, LOG_LEFT = range(5)  # the lines of the scratch
FIRST_MASS = 1e-280  # of no rejections, on a scale on which no larger number's mass overflows


def draw_dirichlet_sticks(
    key: Tensor, counts: Tensor, pieces: Pieces, concentration: Tensor, renormalised: bool
) -> tuple[Pieces, Tensor]:
    pieces = Pieces(*map(copy_of, pieces))
    order = key.new_empty(counts.shape)
    in_shares(set_dirichlet_sticks, key, counts, concentration, renormalised, pieces, order)
    return pieces, order


def set_dirichlet_sticks(
    share: Share, key: Any, counts: Any, concentration: Any, renormalised: bool, pieces: Pieces, order: Any
) -> None:
    spare = share.once(_work, counts.shape[1])
    share.launch(dirichlet_kernel, key, counts, concentration, renormalised, spare, *pieces, order)


def _work(share: Share, components: int) -> Any:
    return share.scratch(5, 2 * components + 1)


@kernel
def dirichlet_kernel(
    first: Index, count: int, key: Array, counts: Array, concentration: Array, renormalised: bool, spare: Array,
    log_masses: Array, edge: Array, rejections: Array, order: Array,
) -> None:  # fmt: skip
    size = counts.shape[1]
    sticks = size if renormalised else size - 1
    for c in range(first, first + count):
        lines = spare[c % len(spare)]
        rows = total_of(counts[c], sticks)
        beyond = rejections[c] if renormalised else counts[c, size - 1]  # the draws that pass every stick
        if renormalised and beyond < float(FEW):
            beyond = _few_rejections(rows, math.exp(edge[c]), uniform(key[c], 2 * sticks + 1))
            put(rejections, c, beyond)
        rate = concentration[c] + beyond
        _draw_waits(key[c], 2 * sticks + 1, lines[WAITS])
        if lane() == 0:
            _race(counts[c], sticks, rate, lines[WAITS], lines[TIMES], order[c])
            _count_passed(counts[c], order[c], sticks, rate, lines[PASSED])
        barrier()
        _draw_shares(
            key[c], counts[c], order[c], sticks, lines[WAITS], lines[PASSED], lines[LOG_TAKEN], lines[LOG_LEFT]
        )
        put(edge, c, break_shares(lines[LOG_TAKEN], lines[LOG_LEFT], sticks, log_masses[c]))


@leaf
def _draw_waits(key: Key, number: int, waits: Array) -> None:
    """Standard exponential variables."""
    for index in range(lane(), number, lanes()):
        waits[index] = -row_log(uniform(key, index))
    barrier()


@leaf
def _race(counts: Array, sticks: int, rate: float, waits: Array, times: Array, order: Array) -> None:
    """A cluster arrives at the rate of its size, and the empty components one after another at the given rate."""
    for k in range(order.shape[0]):
        order[k] = np.int64(k)
    last_empty = 0.0
    last = 0.0
    for k in range(sticks):
        if counts[k] == 0.0:
            last_empty += waits[k] / rate
        times[k] = waits[k] / counts[k] if counts[k] > 0.0 else last_empty
        last = max(last, times[k])
    stands = last < last_empty + waits[2 * sticks] / rate
    for k in range(1, sticks if stands else 0):  # sort by insertion, since the empty components are in order already
        place = int(k)
        while place > 0:
            ahead = index_of(int(order[place - 1]))
            if not times[ahead] > times[k]:
                break
            order[place] = np.int64(ahead)
            place -= 1
        order[place] = np.int64(k)


@inline
def _count_passed(counts: Array, order: Array, sticks: int, rate: float, passed: Array) -> None:
    """The rate, and the rows of later sticks."""
    later = 0.0
    for k in range(sticks - 1, -1, -1):
        passed[k] = rate + later
        later += counts[int(order[k])]


@leaf
def _draw_shares(
    key: Key, counts: Array, order: Array, sticks: int, waits: Array, passed: Array, log_taken: Array, log_left: Array
) -> None:
    """1 − v ~ Beta(passed, 1 + taken), which is Beta(passed, 1) × Beta(passed + 1, taken)."""
    vectorise()
    for k in range(lane(), sticks, lanes()):
        log_left[k] = -waits[sticks + k] / passed[k]
        taken = counts[index_of(int(order[k]))]
        if taken > 0.0:
            start = 2 * sticks + 2 + 2 * k * CHI_SQUARE_COUNTERS
            taking = chi_square(key, start, 2.0 * taken)
            leaving = chi_square(key, start + CHI_SQUARE_COUNTERS, 2.0 * (passed[k] + 1.0))
            log_left[k] -= math.log1p(taking / leaving)
    for k in range(lane(), sticks, lanes()):
        log_taken[k] = log_share(-log_left[k])


@leaf
def _few_rejections(rows: float, leftover: float, chance: float) -> float:
    """By inverting P(r) ∝ (rows + r − 1 choose r) leftover^r, for r below FEW."""
    mass = FIRST_MASS
    total = 0.0
    number = 0
    while number < FEW and mass > 1e-12 * total:
        total += mass
        number += 1
        mass *= leftover * (rows + float(number - 1)) / float(number)
    mass = FIRST_MASS
    reached = FIRST_MASS
    drawn = 0
    while drawn < number - 1 and reached < chance * total:
        drawn += 1
        mass *= leftover * (rows + float(drawn - 1)) / float(drawn)
        reached += mass
    return float(drawn)

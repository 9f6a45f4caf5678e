"""Drawing a tile's labels from its table of log₂ weighted densities, (component, row)."""

import numpy as np
from numpy import float32, int32

from torchbnp.ops.primitives.arithmetic.single import LOG2_E, exp2, log
from torchbnp.ops.primitives.random.cpu import uniform_and_complement
from torchbnp.ops.rows.allocation.reference import TINY
from torchbnp.ops.runtime.jit import TILE, Array, inline, larger, leaf, vectorise

NEGLIGIBLE = -32  # log₂ of a probability below the spacing of the uniforms

# The rows of a tile's scratch table.
WORK_ROWS = 7
LARGEST, TARGET, CHOSEN, UNIFORM, PREVIOUS, LOWER, UPPER = range(WORK_ROWS)


@leaf
def draw(table: Array, components: int, key: int, start: int, work: Array, cumulative: Array, live: Array) -> int:
    """Invert each row's cumulative weights. The first to reach a target in (0, total] is never of weight zero.

    `live` lists those of the first `components` that matter to any row of the tile, and the choice is a position in
    that list. Returns its length.
    """
    vectorise()
    count = _accumulate(table, components, work, cumulative, live)
    for r in range(TILE):
        work[UNIFORM, r] = uniform_and_complement(key, start + r)[0]
        work[TARGET, r] *= work[UNIFORM, r]
    _invert(cumulative, count, work)
    return count


@leaf
def draw_mirrored(
    table: Array, components: int, key: int, start: int, work: Array, cumulative: Array, live: Array
) -> int:
    """As `draw`, but antithetic to the labels in the PREVIOUS row of `work`."""
    vectorise()
    count = _accumulate(table, components, work, cumulative, live)
    for r in range(TILE):
        work[LOWER, r], work[UPPER, r] = 0.0, 0.0
    for position in range(count):
        label = float32(live[position])
        for r in range(TILE):
            end = cumulative[position, r]
            work[LOWER, r] = larger(work[LOWER, r], end if label < work[PREVIOUS, r] else float32(0))
            work[UPPER, r] = larger(work[UPPER, r], end if label <= work[PREVIOUS, r] else float32(0))
    for r in range(TILE):
        point = work[LOWER, r] + uniform_and_complement(key, start + r)[0] * (work[UPPER, r] - work[LOWER, r])
        work[TARGET, r] = larger(work[TARGET, r] - point, float32(TINY))
        work[UNIFORM, r] = 1.0  # the share of any later components' weight that would be added to the target
    _invert(cumulative, count, work)
    return count


@leaf
def _accumulate(table: Array, components: int, work: Array, cumulative: Array, live: Array) -> int:
    """Leaves the total as the TARGET."""
    vectorise()
    for r in range(TILE):
        work[TARGET, r] = 0.0
        work[CHOSEN, r] = 0.0
    count = 0
    for k in range(components):
        matters = False
        for r in range(TILE):
            matters |= table[k, r] - work[LARGEST, r] > float32(NEGLIGIBLE)
        if matters:
            for r in range(TILE):
                work[TARGET, r] += exp2(table[k, r] - work[LARGEST, r])
                cumulative[count, r] = work[TARGET, r]
            live[count] = k
            count += 1
    return count


@leaf
def _invert(cumulative: Array, count: int, work: Array) -> None:
    vectorise()
    for position in range(count - 1):
        for r in range(TILE):
            work[CHOSEN, r] += float32(1) if cumulative[position, r] < work[TARGET, r] else float32(0)


@leaf
def could_change(work: Array, cumulative: Array, count: int, log_rest: float32) -> bool:
    """Whether later components, whose weighted densities sum to 2^log_rest at most, could change any choice."""
    vectorise()
    for r in range(TILE):
        work[UNIFORM, r] = work[TARGET, r] + work[UNIFORM, r] * exp2(log_rest - work[LARGEST, r])
    crossed = False
    for position in range(count):
        for r in range(TILE):
            crossed |= (work[TARGET, r] <= cumulative[position, r]) & (cumulative[position, r] < work[UNIFORM, r])
    return crossed


@inline
def store_labels(work: Array, live: Array, start: int, width: int, labels: Array) -> None:
    for r in range(width):
        labels[np.uint64(start + r)] = live[np.uint64(int32(work[CHOSEN, r]))]


@leaf
def store(
    work: Array, cumulative: Array, live: Array, count: int, start: int, width: int, log_factor: float,
    log_density: Array, labels: Array,
) -> None:  # fmt: skip
    vectorise()
    last = max(count - 1, 0)
    for r in range(width):
        log_density[np.uint64(start + r)] = work[LARGEST, r] / LOG2_E + log(cumulative[last, r]) + log_factor
    store_labels(work, live, start, width, labels)

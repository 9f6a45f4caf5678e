"""Fused allocation: densities, draws and statistics in one pass over tiles of rows."""

import numpy as np
from numba import prange
from numpy import float32, int32
from torch import Tensor

from torchbnp.ops.allocation import Allocation
from torchbnp.ops.cpu.jit import TILE, Array, empty, launch, new_tile, parallel, serial, static, vectorise
from torchbnp.ops.cpu.random import uniform_and_complement
from torchbnp.ops.cpu.single import LOG2_E, exp2
from torchbnp.ops.rows import Rows

NEGLIGIBLE = -32  # log₂ of a probability below the spacing of the uniforms

# The rows of a tile's scratch table.
LARGEST, TOTAL, CHOSEN = range(3)


def allocate(values: Tensor, rows: Rows, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Allocation:
    chains, columns, length = values.shape
    result = Allocation(
        empty(chains, length, dtype=np.int64), empty(*log_weights.shape), empty(*means.shape), empty(*whitening.shape)
    )
    launch(_allocate, values, np.array(rows.offsets), log_weights, means, whitening, key, static(columns), *result)
    return result


@parallel
def _allocate(
    values: Array, offsets: Array, log_weights: Array, means: Array, whitening: Array, key: Array,
    columns: tuple[int, ...], labels: Array, counts: Array, totals: Array, scatter: Array,
) -> None:  # fmt: skip
    for c in prange(len(values)):
        _allocate_chain(
            values[c], offsets, log_weights[c], means[c], whitening[c], key[c],
            columns, labels[c], counts[c], totals[c], scatter[c],
        )  # fmt: skip


@serial
def _allocate_chain(
    values: Array, offsets: Array, log_weights: Array, means: Array, whitening: Array, key: int,
    columns: tuple[int, ...], labels: Array, counts: Array, totals: Array, scatter: Array,
) -> None:  # fmt: skip
    vectorise()
    groups, components = log_weights.shape
    size = len(columns)
    # Scaled so that a sum of squares is the density's exponent in base 2.
    scaled = np.empty((components, size, size), float32)
    log_determinant = np.zeros(components)
    for k in range(components):
        for i in range(size):
            log_determinant[k] += np.log(whitening[k, i, i])
            for j in range(size):
                scaled[k, i, j] = whitening[k, i, j] * np.sqrt(0.5 * LOG2_E)
    peak = np.empty(components, float32)
    centre = np.empty((components, size), float32)
    tile, table, work = new_tile(size, float32), new_tile(components, float32), new_tile(3, float32)
    cumulative, live = new_tile(components, float32), np.zeros(components, np.int64)
    counts[:] = 0.0
    totals[:] = 0.0
    scatter[:] = 0.0

    for g in range(groups):
        for k in range(components):
            peak[k] = (log_weights[g, k] + log_determinant[k]) * LOG2_E
            for i in range(size):
                centre[k, i] = means[g, k, i]
        for start in range(offsets[g], offsets[g + 1], TILE):
            width = min(TILE, offsets[g + 1] - start)
            for i in range(size):
                for r in range(width):
                    tile[i, r] = values[i, np.uint64(start + r)]
            _log_densities(tile, peak, centre, scaled, columns, table, work)
            _draw(table, key, start, work, cumulative, live)
            for r in range(width):
                labels[np.uint64(start + r)] = live[np.uint64(np.int32(work[CHOSEN, r]))]
        _add_statistics(values, offsets[g], offsets[g + 1], labels, means[g], columns, counts[g], totals[g], scatter)
    for k in range(components):
        for i in range(size):
            for j in range(i):
                scatter[k, j, i] = scatter[k, i, j]


@serial
def _log_densities(
    tile: Array, peak: Array, centre: Array, scaled: Array, columns: tuple[int, ...], table: Array, work: Array
) -> None:
    vectorise()
    for r in range(TILE):
        work[LARGEST, r] = -np.inf
    for k in range(len(peak)):
        for r in range(TILE):
            exponent = peak[k]
            for i in range(len(columns)):
                whitened = float32(0)
                for j in range(len(columns)):
                    if j <= i:  # constant trip counts let the compiler unroll both loops
                        whitened += scaled[k, i, j] * (tile[j, r] - centre[k, j])
                exponent -= whitened * whitened
            table[k, r] = exponent
            work[LARGEST, r] = exponent if exponent > work[LARGEST, r] else work[LARGEST, r]


@serial
def _draw(table: Array, key: int, start: int, work: Array, cumulative: Array, live: Array) -> None:
    """Invert each row's cumulative weights. The first to reach a target in (0, total] is never of weight zero.

    `live` lists the components that matter to any row of the tile, and the result is a position in that list.
    """
    vectorise()
    for r in range(TILE):
        work[TOTAL, r] = 0.0
        work[CHOSEN, r] = 0.0
    count = 0
    for k in range(len(table)):
        matters = False
        for r in range(TILE):
            matters |= table[k, r] - work[LARGEST, r] > float32(NEGLIGIBLE)
        if matters:
            for r in range(TILE):
                work[TOTAL, r] += exp2(table[k, r] - work[LARGEST, r])
                cumulative[count, r] = work[TOTAL, r]
            live[count] = k
            count += 1
    for r in range(TILE):
        work[TOTAL, r] *= uniform_and_complement(key, start + r)[0]
    for position in range(count - 1):
        for r in range(TILE):
            work[CHOSEN, r] += float32(1) if cumulative[position, r] < work[TOTAL, r] else float32(0)


@serial
def _add_statistics(
    values: Array, first: int, last: int, labels: Array, means: Array, columns: tuple[int, ...],
    counts: Array, totals: Array, scatter: Array,
) -> None:  # fmt: skip
    vectorise()
    size = len(columns)
    for row in range(np.uint64(first), np.uint64(last)):
        k = np.uint64(labels[row])
        counts[k] += 1.0
        for i in range(size):
            totals[k, i] += values[i, row]
            residual = values[i, row] - means[k, i]
            for j in range(size):
                if j <= i:
                    scatter[k, i, j] += residual * (values[j, row] - means[k, j])

"""Fused allocation: densities, draws and statistics in one pass over tiles of rows."""

import numpy as np
from numpy import float32, int32
from torch import Tensor

from torchbnp.ops.allocation import Allocation
from torchbnp.ops.cpu.jit import TILE, Array, kernel, leaf, new_tile, static, vectorise
from torchbnp.ops.cpu.launch import empty, launch
from torchbnp.ops.cpu.random import uniform_and_complement
from torchbnp.ops.cpu.single import LOG2_E, exp2
from torchbnp.ops.rows import Rows

NEGLIGIBLE = -32  # log₂ of a probability below the spacing of the uniforms

# The rows of a tile's scratch table.
LARGEST, TOTAL, CHOSEN = range(3)


def allocate(
    values: Tensor, rows: Rows, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor
) -> Allocation:
    chains, columns, length = values.shape
    labels, counts = empty(chains, length, dtype=np.int64), empty(*log_weights.shape)
    result = Allocation(labels, counts, empty(*counts.shape, columns), empty(*whitening.shape))
    launch(
        allocation_kernel, values, np.array(rows.offsets), log_weights, means, whitening, key, static(columns), *result
    )
    return result


@kernel
def allocation_kernel(
    values: Array, offsets: Array, log_weights: Array, means: Array, whitening: Array, key: Array,
    columns: tuple[int, ...], labels: Array, counts: Array, totals: Array, scatter: Array,
) -> None:  # fmt: skip
    vectorise()
    chains, groups, components = log_weights.shape
    size = len(columns)
    peak, centre = np.empty(components, float32), np.empty((components, size), float32)
    scaled, log_determinant = np.empty((components, size, size), float32), np.empty(components)
    tile, work = new_tile(size, float32), new_tile(3, float32)
    table, cumulative = new_tile(components, float32), new_tile(components, float32)
    live = np.zeros(components, np.int64)

    for c in range(chains):
        for k in range(components):
            log_determinant[k] = 0.0
            for i in range(size):
                log_determinant[k] += np.log(whitening[c, k, i, i])
                for j in range(size):
                    scaled[k, i, j] = whitening[c, k, i, j] * np.sqrt(0.5 * LOG2_E)  # gives exponents in base 2
                    scatter[c, k, i, j] = 0.0
        for g in range(groups):
            group_means = means[c, g % means.shape[1]]
            for k in range(components):
                peak[k] = (log_weights[c, g, k] + log_determinant[k]) * LOG2_E
                counts[c, g, k] = 0.0
                for i in range(size):
                    centre[k, i] = group_means[k, i]
                    totals[c, g, k, i] = 0.0
            first, last = offsets[g], offsets[g + 1]
            for start in range(first, last, TILE):
                width = min(TILE, last - start)
                for i in range(size):
                    for r in range(width):
                        tile[i, r] = values[c, i, np.uint64(start + r)]
                    for r in range(width, TILE):  # padding with a real row brings in no further components
                        tile[i, r] = tile[i, 0]
                _log_densities(tile, peak, centre, scaled, columns, table, work)
                _draw(table, key[c], start, work, cumulative, live)
                for r in range(width):
                    labels[c, np.uint64(start + r)] = live[np.uint64(int32(work[CHOSEN, r]))]
            _add_statistics(
                values[c], first, last, labels[c], group_means, columns, counts[c, g], totals[c, g], scatter[c]
            )
        for k in range(components):
            for i in range(size):
                for j in range(i):
                    scatter[c, k, j, i] = scatter[c, k, i, j]


@leaf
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


@leaf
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


@leaf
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

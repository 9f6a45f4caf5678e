"""Allocation in many dimensions, where one matrix product whitens a chunk of rows for every component."""

from itertools import pairwise

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.single import LOG2_E
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.rows.allocation.cpu_choice import LARGEST, WORK_ROWS, draw, store
from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.ops.runtime.jit import TILE, Array, kernel, larger, leaf, new_tile, vectorise
from torchbnp.ops.runtime.shares import empty
from torchbnp.ops.runtime.threads import thread_map

CHUNK = 4 * TILE  # rows


def assign_wide(
    values: Tensor, offsets: tuple[int, ...], log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor
) -> tuple[Tensor, Tensor]:
    """The log densities and the labels, from the arguments of `allocate`."""
    chains, columns, length = values.shape
    log_density, labels = empty(chains, length), empty(chains, length, dtype=np.int64)
    peaks = ((log_weights + log_determinant(whitening)[:, None] - columns * LOG_ROOT_TWO_PI) * LOG2_E).float().numpy()
    scaled = whitening * (LOG2_E / 2) ** 0.5
    shifts = torch.einsum("ckij,cgkj->cgki", scaled, means).float().contiguous().numpy()

    def chain(c: int) -> None:
        stacked, results = scaled[c].flatten(0, 1).float(), (log_density[c].numpy(), labels[c].numpy())
        for g, (first, last) in enumerate(pairwise(offsets)):
            for start in range(first, last, CHUNK):
                whitened = (stacked @ values[c, :, start : min(start + CHUNK, last)].float()).numpy()
                chunk_kernel(whitened, shifts[c, g % shifts.shape[1]], peaks[c, g], int(key[c]), start, *results)

    thread_map(chain, range(chains))
    return log_density, labels


@kernel
def chunk_kernel(
    whitened: Array, shifts: Array, peak: Array, key: int, start: int, log_density: Array, labels: Array
) -> None:
    table, cumulative = new_tile(len(peak), float32), new_tile(len(peak), float32)
    work, live = new_tile(WORK_ROWS, float32), np.zeros(len(peak), np.int64)
    for first in range(0, whitened.shape[1], TILE):
        width = min(TILE, whitened.shape[1] - first)
        _exponents(whitened, first, width, shifts, peak, table, work)
        count = draw(table, len(peak), key, start + first, work, cumulative, live)
        store(work, cumulative, live, count, start + first, width, 0.0, log_density, labels)


@leaf
def _exponents(whitened: Array, first: int, width: int, shifts: Array, peak: Array, table: Array, work: Array) -> None:
    vectorise()
    components, size = shifts.shape
    work[LARGEST] = -np.inf
    for k in range(components):
        table[k] = peak[k]
        for i in range(size):
            for r in range(width):
                residual = whitened[k * size + i, np.uint64(first + r)] - shifts[k, i]
                table[k, r] -= residual * residual
        for r in range(TILE):
            work[LARGEST, r] = larger(work[LARGEST, r], table[k, r])


@kernel
def wide_tally_kernel(
    values: Array, offsets: Array, labels: Array, means: Array, counts: Array, totals: Array, scatter: Array
) -> None:
    vectorise()
    size = values.shape[1]
    residual = np.empty(size)
    counts[:], totals[:], scatter[:] = 0.0, 0.0, 0.0
    for c in range(len(values)):
        for g in range(len(offsets) - 1):
            for row in range(offsets[g], offsets[g + 1]):
                k = labels[c, row]
                counts[c, g, k] += 1.0
                for i in range(size):
                    totals[c, g, k, i] += values[c, i, row]
                    residual[i] = values[c, i, row] - means[c, g % means.shape[1], k, i]
                for i in range(size):
                    for j in range(size):
                        scatter[c, k, i, j] += residual[i] * residual[j]

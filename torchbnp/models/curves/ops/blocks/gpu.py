"""Ragged Gaussian processes. The lanes of a block share the rows of one Cholesky factor."""

import math

from torch import Tensor

from torchbnp.models.curves.ops.blocks.reference import Blocks
from torchbnp.ops.primitives.lanes.gpu import barrier, lane, lanes
from torchbnp.ops.primitives.sums.gpu import run_sums
from torchbnp.ops.runtime.gpu_launch import launch_blocks
from torchbnp.ops.runtime.gpu_source import Array, Index, Record


def block_grams(rates: Tensor, nugget: Tensor, columns: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor]:
    (chains, subjects, _), size = rates.shape, columns.shape[2]
    factors = rates.new_empty(chains, blocks.entries + size * len(blocks.cells))
    results = rates.new_empty(chains, len(blocks.spans), size * size + 1)
    launch_blocks(
        _grams_kernel, results.shape[:2], rates, nugget, columns.expand(chains, -1, -1), blocks, factors, results
    )
    sums = run_sums(results, blocks.spans[None, :, 0], subjects)
    return sums[..., :-1].unflatten(2, (size, size)), sums[..., -1]


share_grams = block_grams


def _correlation(rates: Array, nugget: float, blocks: Record, first: int, second: int) -> float:
    exponent = 0.0
    for d in range(rates.shape[0]):
        exponent += rates[d] * min((blocks.points[first, d] - blocks.points[second, d]) ** 2, blocks.caps[d])
    return (1.0 - nugget) * math.exp(-exponent)


def _grams_kernel(
    c: Index, b: Index, rates: Array, nugget: Array, columns: Array, blocks: Record,
    factors: Array, results: Array,
) -> None:  # fmt: skip
    """Each copy's columns stand below the correlations as further rows, which the factorisation whitens.

    The factor is stored column after column. `results` are the Gram matrix's entries, and then log |R|.
    """
    subject = int(blocks.spans[b, 0])
    first_point = int(blocks.spans[b, 1])
    points = int(blocks.spans[b, 2])
    first_cell = int(blocks.spans[b, 3])
    copies = int(blocks.spans[b, 4])
    size = columns.shape[2]
    height = points + copies * size
    start = int(blocks.first_entries[b]) + size * first_cell
    factor = factors[c]

    log_determinant = 0.0
    for j in range(points):
        pivot = 1.0
        for inner in range(j):
            pivot -= factor[start + inner * height + j] ** 2
        root = math.sqrt(pivot) if pivot > 0.0 else math.nan
        log_determinant += 2.0 * math.log(root)
        for i in range(j + 1 + lane(), height, lanes()):
            rest = 0.0
            if i < points:
                rest = _correlation(rates[c, subject], nugget[c], blocks, first_point + i, first_point + j)
            else:
                row = int(blocks.cells[first_cell + j * copies + (i - points) // size])
                rest = columns[c, row, (i - points) % size]
            for inner in range(j):
                rest -= factor[start + inner * height + i] * factor[start + inner * height + j]
            factor[start + j * height + i] = rest / root
        barrier()

    for entry in range(lane(), size * size, lanes()):
        total = 0.0
        for j in range(points):
            for copy in range(copies):
                line = start + j * height + points + copy * size
                total += factor[line + entry // size] * factor[line + entry % size]
        results[c, b, entry] = total
    if lane() == 0:
        results[c, b, size * size] = float(copies) * log_determinant

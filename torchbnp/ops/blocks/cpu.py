"""Each block at its own size: build, factor and solve a row at a time."""

import math

import numpy as np
from torch import Tensor

from torchbnp.ops.blocks.reference import Blocks
from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import Array, inline, kernel

NEGLIGIBLE = 40.0  # an exponent at which a correlation is below the rounding of the diagonal


def block_grams(rates: Tensor, nugget: Tensor, columns: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor]:
    size = columns.shape[2]
    grams, log_determinants = empty(*rates.shape[:2], size, size), empty(*rates.shape[:2])
    layout = (each.numpy() for each in (blocks.spans, blocks.points, blocks.cells, blocks.caps))
    launch(gram_kernel, rates, nugget, columns, *layout, grams, log_determinants, repeats=4)
    return grams, log_determinants


@kernel
def gram_kernel(
    rates: Array, nugget: Array, columns: Array, spans: Array, points: Array, cells: Array, caps: Array,
    grams: Array, log_determinants: Array,
) -> None:  # fmt: skip
    size, most_points, most_cells = columns.shape[2], 0, 0
    for b in range(len(spans)):
        most_points, most_cells = max(most_points, spans[b, 2]), max(most_cells, spans[b, 2] * spans[b, 4])
    upper, solved, gram = np.empty(most_points**2), np.empty(most_cells * size), np.empty((size, size))
    for c in range(len(rates)):
        grams[c], log_determinants[c] = 0.0, 0.0
        values = columns[c % len(columns)]
        for b in range(len(spans)):
            subject, first, count, cell, copies = spans[b, 0], spans[b, 1], spans[b, 2], spans[b, 3], spans[b, 4]
            for i in range(count * copies):
                for k in range(size):
                    solved[i * size + k] = values[cells[cell + i], k]
            for j in range(count):
                _correlations(points, first, j, count, rates[c, subject], caps, 1 - nugget[c], upper)
                log_determinants[c, subject] += copies * math.log(_eliminate(upper, solved, j, count, copies * size))
            whitened = solved[: count * copies * size].reshape(count * copies, size)
            np.dot(whitened.T, whitened, gram)
            for k in range(size):
                for m in range(size):
                    grams[c, subject, k, m] += gram[k, m]


@inline
def _correlations(
    points: Array, first: int, j: int, count: int, rates: Array, caps: Array, share: float, upper: Array
) -> None:
    """Row j of the matrix, from its diagonal on."""
    upper[j * count + j] = 1.0
    for i in range(j + 1, count):
        exponent = 0.0
        for d in range(len(caps)):
            exponent += rates[d] * min((points[first + i, d] - points[first + j, d]) ** 2, caps[d])
        upper[j * count + i] = 0.0 if exponent > NEGLIGIBLE else share * math.exp(-exponent)


@inline
def _eliminate(upper: Array, solved: Array, j: int, count: int, width: int) -> float:
    """Finish row j of the upper Cholesky factor and of the solution, and return the pivot."""
    for k in range(j):
        weight = upper[k * count + j]
        if weight != 0:
            _subtract(upper, j * count + j, k * count + j, count - j, weight)
            _subtract(solved, j * width, k * width, width, weight)
    pivot = upper[j * count + j]
    scale = 1 / math.sqrt(pivot)
    for i in range(j, count):
        upper[j * count + i] *= scale
    for i in range(width):
        solved[j * width + i] *= scale
    return pivot


@inline
def _subtract(values: Array, to: int, start: int, length: int, weight: float) -> None:
    """Unsigned indices need no test for wrapping, so the loop vectorises."""
    for i in range(length):
        values[np.uint64(to + i)] -= weight * values[np.uint64(start + i)]

"""Fused block-tridiagonal draw, vectorised over components."""

import numpy as np
from numba import prange
from torch import Tensor

from torchbnp.ops.cpu.jit import Array, empty, launch, parallel, serial, vectorise
from torchbnp.ops.cpu.linalg import cholesky, solve_lower, solve_transposed
from torchbnp.ops.cpu.random import normals
from torchbnp.ops.paths import PathPrior


def draw_paths(counts: Tensor, totals: Tensor, whitening: Tensor, prior: PathPrior, key: Tensor) -> Tensor:
    result = empty(*totals.shape)
    launch(_draw, counts, totals, whitening, *prior, key, result)
    return result


@parallel
def _draw(
    counts: Array, totals: Array, whitening: Array, initial_mean: Array, initial_precision: Array, intercept: Array,
    persistence: Array, precision: Array, key: Array, result: Array,
) -> None:  # fmt: skip
    for c in prange(len(counts)):
        blocks, shifts = _posterior(
            counts[c], totals[c], whitening[c],
            initial_mean[c], initial_precision[c], intercept[c], persistence[c], precision[c],
        )  # fmt: skip
        _sample(blocks, shifts, persistence[c], precision[c], key[c], result[c])


@serial
def _posterior(
    counts: Array, totals: Array, whitening: Array, initial_mean: Array, initial_precision: Array, intercept: Array,
    persistence: Array, precision: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """The diagonal blocks of the precision (period, column, column, component) and precision × mean."""
    vectorise()
    periods, components, size = totals.shape
    data_precision = np.zeros((size, size, components))
    for k in range(components):
        for row in range(size):
            for i in range(row + 1):
                for j in range(row + 1):
                    data_precision[i, j, k] += whitening[k, row, i] * whitening[k, row, j]
    blocks, shifts = np.empty((periods, size, size, components)), np.zeros((periods, size, components))
    for t in range(periods):
        for i in range(size):
            for j in range(size):
                block = initial_precision[i, j] if t == 0 else precision[i, j]
                shift = block * (initial_mean[j] if t == 0 else intercept[j])
                if t < periods - 1:
                    block += persistence[i] * precision[i, j] * persistence[j]
                    shift -= persistence[i] * precision[i, j] * intercept[j]
                for k in range(components):
                    blocks[t, i, j, k] = block + counts[t, k] * data_precision[i, j, k]
                for k in range(components):
                    shifts[t, i, k] += shift + data_precision[i, j, k] * totals[t, k, j]
    return blocks, shifts


@serial
def _sample(blocks: Array, shifts: Array, persistence: Array, precision: Array, key: int, result: Array) -> None:
    vectorise()
    periods, size, components = shifts.shape
    links = np.empty((periods, size, size, components))  # transposed: links[t, j] is column j of factor⁻¹ΘᵀV⁻¹
    for t in range(periods):
        cholesky(blocks[t])
        solve_lower(blocks[t], shifts[t])
        if t == periods - 1:
            break
        for j in range(size):
            for i in range(size):
                for k in range(components):
                    links[t, j, i, k] = persistence[i] * precision[i, j]
            solve_lower(blocks[t], links[t, j])
            for i in range(size):
                for k in range(components):
                    shifts[t + 1, j, k] += links[t, j, i, k] * shifts[t, i, k]
                for other in range(j + 1):
                    for k in range(components):
                        blocks[t + 1, j, other, k] -= links[t, j, i, k] * links[t, other, i, k]

    noise = normals(key, 0, result.size).reshape(result.shape)
    for t in range(periods - 1, -1, -1):
        for i in range(size):
            for k in range(components):
                shifts[t, i, k] += noise[t, k, i]
            if t < periods - 1:
                for j in range(size):
                    for k in range(components):
                        shifts[t, i, k] += links[t, j, i, k] * shifts[t + 1, j, k]
        solve_transposed(blocks[t], shifts[t])
        for k in range(components):
            for i in range(size):
                result[t, k, i] = shifts[t, i, k]

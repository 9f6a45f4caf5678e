"""Fused Bartlett decomposition, vectorised over components."""

import numpy as np
from numba import prange
from torch import Tensor

from torchbnp.ops.cpu.jit import Array, empty, launch, parallel, serial
from torchbnp.ops.cpu.linalg import cholesky, solve_transposed
from torchbnp.ops.cpu.random import normals


def bartlett_whitening(scale: Tensor, chi_squares: Tensor, fixed: Tensor, key: Tensor) -> Tensor:
    result = empty(*scale.shape)
    launch(_whitening, scale, chi_squares, fixed, key, result)
    return result


@parallel
def _whitening(scale: Array, chi_squares: Array, fixed: Array, key: Array, result: Array) -> None:
    for c in prange(len(scale)):
        _chain_whitening(scale[c], chi_squares[c], fixed, key[c], result[c])


@serial
def _chain_whitening(scale: Array, chi_squares: Array, fixed: Array, key: int, result: Array) -> None:
    components, size = chi_squares.shape
    factor, row = np.empty((size, size, components)), np.empty((size, components))
    for k in range(components):
        for i in range(size):
            for j in range(size):
                factor[i, j, k] = scale[k, i, j]
    cholesky(factor)
    noise = normals(key, 0, scale.size).reshape(scale.shape)
    for i in range(size):
        for k in range(components):
            for j in range(size):
                row[j, k] = noise[k, i, j] if j < i else 0.0
            row[i, k] = factor[i, i, k] if fixed[i] else np.sqrt(chi_squares[k, i])
        solve_transposed(factor, row)
        for k in range(components):
            for j in range(size):
                result[k, i, j] = row[j, k]

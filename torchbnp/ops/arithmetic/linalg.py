"""Triangular algebra on one small matrix. Loops run over a `static` size and test their bounds, so that they unroll."""

from collections.abc import Sized

import numpy as np

from torchbnp.ops.runtime.jit import Array, inline


@inline
def cholesky(matrix: Array, columns: Sized) -> None:
    """Overwrite the lower triangle with its Cholesky factor, but with the reciprocals on the diagonal."""
    size = len(columns)
    for j in range(size):
        for i in range(size):
            if i >= j:
                rest = matrix[i, j]
                for inner in range(size):
                    if inner < j:
                        rest -= matrix[i, inner] * matrix[j, inner]
                matrix[i, j] = 1.0 / np.sqrt(rest) if i == j else rest * matrix[j, j]


@inline
def solve_lower(factor: Array, vector: Array, columns: tuple[int, ...]) -> None:
    """Overwrite the vector with factor⁻¹ × vector, for a factor from `cholesky`."""
    for i in range(len(columns)):
        rest = vector[i]
        for j in range(len(columns)):
            if j < i:
                rest -= factor[i, j] * vector[j]
        vector[i] = rest * factor[i, i]


@inline
def solve_transposed(factor: Array, vector: Array, columns: tuple[int, ...]) -> None:
    """Overwrite the vector with factor⁻ᵀ × vector."""
    size = len(columns)
    for step in range(size):
        i = size - 1 - step
        rest = vector[i]
        for j in range(size):
            if j > i:
                rest -= factor[j, i] * vector[j]
        vector[i] = rest * factor[i, i]

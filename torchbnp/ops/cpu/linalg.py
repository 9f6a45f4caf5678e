"""Small triangular algebra on many matrices at once. The last axis runs over the matrices, so loops vectorise."""

import numpy as np

from torchbnp.ops.cpu.jit import Array, serial, vectorise


@serial
def cholesky(matrix: Array) -> None:
    """Overwrite the lower triangle with its Cholesky factor. matrix: (row, column, lane)."""
    vectorise()
    size, _, lanes = matrix.shape
    for j in range(size):
        for i in range(j, size):
            for inner in range(j):
                for k in range(lanes):
                    matrix[i, j, k] -= matrix[i, inner, k] * matrix[j, inner, k]
        for k in range(lanes):
            matrix[j, j, k] = np.sqrt(matrix[j, j, k])
        for i in range(j + 1, size):
            for k in range(lanes):
                matrix[i, j, k] /= matrix[j, j, k]


@serial
def solve_lower(factor: Array, vector: Array) -> None:
    """Overwrite the vector with factor⁻¹ × vector. vector: (row, lane)."""
    vectorise()
    size, lanes = vector.shape
    for i in range(size):
        for j in range(i):
            for k in range(lanes):
                vector[i, k] -= factor[i, j, k] * vector[j, k]
        for k in range(lanes):
            vector[i, k] /= factor[i, i, k]


@serial
def solve_transposed(factor: Array, vector: Array) -> None:
    """Overwrite the vector with factor⁻ᵀ × vector."""
    vectorise()
    size, lanes = vector.shape
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            for k in range(lanes):
                vector[i, k] -= factor[j, i, k] * vector[j, k]
        for k in range(lanes):
            vector[i, k] /= factor[i, i, k]

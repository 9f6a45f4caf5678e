"""Triangular algebra on one small matrix, by one lane. It is inlined, so that loops of a `static` size unroll."""

import math

from torchbnp.ops.runtime.jit import Array, inline


@inline
def copy_matrix(source: Array, target: Array, size: int) -> None:
    for i in range(size):
        for j in range(size):
            target[i, j] = source[i, j]


@inline
def factorise(matrix: Array, size: int) -> None:
    """Overwrite the leading lower triangle with its Cholesky factor L, but with 1 / L_ii on the diagonal.

    The solves below then multiply where they would divide.
    """
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for inner in range(j):
                rest -= matrix[i, inner] * matrix[j, inner]
            matrix[i, j] = 1.0 / math.sqrt(rest) if i == j else rest * matrix[j, j]


@inline
def solve_lower(factor: Array, vector: Array, size: int) -> None:
    """Overwrite the vector with L⁻¹ × vector, for a factor from `factorise`."""
    for i in range(size):
        rest = vector[i]
        for j in range(i):
            rest -= factor[i, j] * vector[j]
        vector[i] = rest * factor[i, i]


@inline
def solve_transposed(factor: Array, vector: Array, size: int) -> None:
    """Overwrite the vector with L⁻ᵀ × vector."""
    for step in range(size):
        i = size - 1 - step
        rest = vector[i]
        for j in range(i + 1, size):
            rest -= factor[j, i] * vector[j]
        vector[i] = rest * factor[i, i]


@inline
def set_precision(whitening: Array, precision: Array, size: int) -> None:
    """WᵀW."""
    for i in range(size):
        for j in range(size):
            total = 0.0
            for inner in range(size):
                total += whitening[inner, i] * whitening[inner, j]
            precision[i, j] = total


@inline
def set_whitening(precision: Array, whitening: Array, size: int) -> None:
    """The lower triangle W for which WᵀW is the precision: a Cholesky factor taken from the last column backwards."""
    for i in range(size - 1, -1, -1):
        for j in range(size - 1, -1, -1):
            rest = precision[i, j]
            for inner in range(i + 1, size):
                rest -= whitening[inner, i] * whitening[inner, j]
            if j > i:
                whitening[i, j] = 0.0
            else:
                whitening[i, j] = math.sqrt(rest) if i == j else rest / whitening[i, i]

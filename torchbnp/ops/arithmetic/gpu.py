"""Elementary functions and small matrices, for the GPU's kernels."""

import math

from torchbnp.ops.runtime.gpu_source import SIZE, Array, Matrix, Vector

MOST_COLUMNS = 12  # of a matrix that one thread holds; beyond that, the references' batched algebra serves


def rough_exp(x: float) -> float:
    return math.exp(x)


def rough_softplus_rest(x: float) -> float:
    return math.log1p(math.exp(-abs(x)))


def rough_logistic(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


def row_exp(x: float) -> float:
    return math.exp(x)


def row_log(x: float) -> float:
    return math.log(x)


def log_share(hazard: float) -> float:
    """log(1 − exp(−hazard))."""
    return math.log(-math.expm1(-hazard))


def vector_of(line: Array) -> Vector:
    vector = Vector()
    for i in range(SIZE):
        vector[i] = line[i]
    return vector


def matrix_of(table: Array) -> Matrix:
    matrix = Matrix()
    for i in range(SIZE):
        for j in range(SIZE):
            matrix[i, j] = table[i, j]
    return matrix


def store_vector(line: Array, vector: Vector) -> None:
    for i in range(SIZE):
        line[i] = vector[i]


def store_matrix(table: Array, matrix: Matrix) -> None:
    for i in range(SIZE):
        for j in range(SIZE):
            table[i, j] = matrix[i, j]


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor. It is not a number if there is none."""
    factor = Matrix()
    for j in range(SIZE):
        for i in range(j, SIZE):
            rest = matrix[i, j]
            for inner in range(j):
                rest -= factor[i, inner] * factor[j, inner]
            factor[i, j] = math.sqrt(rest) if i == j else rest / factor[j, j]
    return factor


def inverse_lower(factor: Matrix) -> Matrix:
    inverse = Matrix()
    for i in range(SIZE):
        reciprocal = 1.0 / factor[i, i]
        inverse[i, i] = reciprocal
        for j in range(i):
            total = 0.0
            for inner in range(j, i):
                total += factor[i, inner] * inverse[inner, j]
            inverse[i, j] = -total * reciprocal
    return inverse

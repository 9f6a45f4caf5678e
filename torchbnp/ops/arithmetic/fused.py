"""Scalars and small matrices of any size, for one lane of a kernel on either device."""

import math

from torchbnp.ops.runtime.jit import Array, inline, leaf


@inline
def one_if(condition: bool) -> float:
    return 1.0 if condition else 0.0


@inline
def log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second))."""
    if first == -math.inf:
        return second
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@inline
def log_sigmoid(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@leaf
def log_rising(start: float, steps: float) -> float:
    """log Γ(start + steps) − log Γ(start). From 12 on by Stirling's series, in which nothing cancels."""
    if steps == 0.0 or steps == 1.0:
        return steps * math.log(start) if steps > 0.0 else 0.0
    if start < 12.0:
        return math.lgamma(start + steps) - math.lgamma(start)
    leading = steps * (math.log(start) - 1.0) + (start + steps - 0.5) * math.log1p(steps / start)
    return leading + _stirling_rest(1.0 / (start + steps)) - _stirling_rest(1.0 / start)


@inline
def _stirling_rest(inverse: float) -> float:
    square = inverse * inverse
    return inverse * (1.0 / 12.0 - square * (1.0 / 360.0 - square * (1.0 / 1260.0 - square / 1680.0)))


@leaf
def sum_of(line: Array, first: int) -> float:
    """Of a short line's entries from `first` on."""
    total = 0.0
    for index in range(first, line.shape[0]):
        total += line[index]
    return total


@leaf
def factorise(matrix: Array, size: int) -> None:
    """Overwrite the lower triangle of the leading block with its Cholesky factor."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for inner in range(j):
                rest -= matrix[i, inner] * matrix[j, inner]
            matrix[i, j] = math.sqrt(rest) if i == j else rest / matrix[j, j]


@leaf
def solve_lower(factor: Array, vector: Array, size: int) -> None:
    """Overwrite the vector with factor⁻¹ × vector."""
    for i in range(size):
        rest = vector[i]
        for j in range(i):
            rest -= factor[i, j] * vector[j]
        vector[i] = rest / factor[i, i]


@leaf
def solve_transposed(factor: Array, vector: Array, size: int) -> None:
    """Overwrite the vector with factor⁻ᵀ × vector."""
    for i in range(size - 1, -1, -1):
        rest = vector[i]
        for j in range(i + 1, size):
            rest -= factor[j, i] * vector[j]
        vector[i] = rest / factor[i, i]


@leaf
def set_precision(whitening: Array, precision: Array) -> None:
    """whiteningᵀ whitening."""
    size = whitening.shape[0]
    for i in range(size):
        for j in range(size):
            total = 0.0
            for inner in range(size):
                total += whitening[inner, i] * whitening[inner, j]
            precision[i, j] = total


@leaf
def set_whitening(precision: Array, whitening: Array) -> None:
    """The lower triangle whose `set_precision` this is: a Cholesky factor taken from the last column backwards."""
    size = whitening.shape[0]
    for i in range(size - 1, -1, -1):
        for j in range(size - 1, -1, -1):
            rest = precision[i, j]
            for inner in range(i + 1, size):
                rest -= whitening[inner, i] * whitening[inner, j]
            if j > i:
                whitening[i, j] = 0.0
            else:
                whitening[i, j] = math.sqrt(rest) if i == j else rest / whitening[i, i]

"""Bartlett's decomposition, with a thread for each component."""

import math

from torch import Tensor

from torchbnp.ops.arithmetic.gpu import MOST_COLUMNS, cholesky, inverse_lower, matrix_of, store_matrix
from torchbnp.ops.random.gpu import chi_square, normal
from torchbnp.ops.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Matrix
from torchbnp.ops.runtime.jit import Key


def draw_whitening(df: Tensor, scale: Tensor, fixed: Tensor, key: Tensor) -> Tensor:
    if len(fixed) > MOST_COLUMNS:
        return NotImplemented
    result = scale.new_empty(scale.shape)
    launch(_whitening_kernel, df.shape, df, scale, fixed, key, result, size=len(fixed))
    return result


def fresh_whitening(df: float, factor: Matrix, fixed: Array, key: Key, k: int, components: int) -> Matrix:
    """Component k's draw. factor: the scale's Cholesky factor."""
    bartlett = Matrix()
    for i in range(SIZE):
        entry = k * SIZE + i
        for j in range(i):
            bartlett[i, j] = normal(key, entry * SIZE + j)
        if fixed[i]:
            bartlett[i, i] = factor[i, i]
        else:
            start = components * SIZE * SIZE + entry * CHI_SQUARE_COUNTERS
            bartlett[i, i] = math.sqrt(chi_square(key, start, df + float(i + 1 - SIZE)))
    return bartlett @ inverse_lower(factor)


def _whitening_kernel(c: Index, k: Index, df: Array, scale: Array, fixed: Array, key: Array, result: Array) -> None:
    factor = cholesky(matrix_of(scale[c, k]))
    store_matrix(result[c, k], fresh_whitening(float(df[c, k]), factor, fixed, key[c], k, df.shape[1]))

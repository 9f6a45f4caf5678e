"""Fused Bartlett decomposition."""

import numpy as np
from torch import Tensor

from torchbnp.ops.arithmetic.linalg import cholesky, solve_transposed
from torchbnp.ops.random.cpu import chi_squares, normals
from torchbnp.ops.random.reference import TRIES
from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, kernel, static


def draw_whitening(df: Tensor, scale: Tensor, fixed: Tensor, key: Tensor) -> Tensor:
    if len(fixed) > MOST_UNROLLED:
        return NotImplemented
    result = empty(*scale.shape)
    launch(whitening_kernel, df, scale, fixed.numpy(), key, static(len(fixed)), result)
    return result


@kernel
def whitening_kernel(
    df: Array, scale: Array, fixed: Array, key: Array, columns: tuple[int, ...], result: Array
) -> None:
    chains, components = df.shape
    size = len(columns)
    factor = np.empty((size, size))
    starts, row_df = (
        components * size * size + (2 * TRIES + 1) * np.arange(components * size),
        np.empty(components * size),
    )
    for c in range(chains):
        noise = normals(key[c], 0, components * size * size if size > 1 else 0)
        for k in range(components):
            for i in range(size):
                row_df[k * size + i] = df[c, k] + i + 1 - size
        squares = chi_squares(key[c], starts, row_df)
        for k in range(components):
            for i in range(size):
                for j in range(size):
                    factor[i, j] = scale[c, k, i, j]
            cholesky(factor, columns)
            for i in range(size):
                entry = k * size + i
                for j in range(size):
                    result[c, k, i, j] = noise[entry * size + j] if j < i else 0.0
                result[c, k, i, i] = 1.0 / factor[i, i] if fixed[i] else np.sqrt(squares[entry])
                solve_transposed(factor, result[c, k, i], columns)

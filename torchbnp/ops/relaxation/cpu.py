"""Fused over-relaxation of covariances. The reference explains it."""

import math

import numpy as np
from torch import Tensor

from torchbnp.ops.arithmetic.linalg import cholesky, solve_transposed
from torchbnp.ops.random.cpu import normals, uniform
from torchbnp.ops.relaxation.reference import FEWEST_ROWS, NOISE, RELAXATION
from torchbnp.ops.runtime.cpu_launch import copy, launch
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, inline, kernel, static


def relax_whitening(
    previous: Tensor, fresh: Tensor, sizes: Tensor, df: Tensor, scale: Tensor, fixed: Tensor, key: Tensor
) -> Tensor:
    if len(fixed) > MOST_UNROLLED:
        return NotImplemented
    result = copy(previous)
    launch(relaxation_kernel, fresh, sizes, df, scale, fixed.numpy(), key, static(len(fixed)), result)
    return result


@kernel
def relaxation_kernel(
    fresh: Array, sizes: Array, df: Array, scale: Array, fixed: Array, key: Array, columns: tuple[int, ...],
    whitening: Array,
) -> None:  # fmt: skip
    chains, components = df.shape
    size = len(columns)
    factor = np.empty((size, size))
    for c in range(chains):
        noise = normals(key[c], 0, components * size * size)
        for k in range(components):
            is_large = sizes[c, k] >= FEWEST_ROWS
            for i in range(size):
                for j in range(size):
                    factor[i, j] = scale[c, k, i, j]
                    whitening[c, k, i, j] = whitening[c, k, i, j] if is_large else fresh[c, k, i, j]
            if not is_large:
                continue
            cholesky(factor, columns)
            for i in range(size):
                row, entry = whitening[c, k, i], k * size + i
                for j in range(i):
                    bartlett = row[j] / factor[j, j]
                    for inner in range(j + 1, i + 1):
                        bartlett += row[inner] * factor[inner, j]
                    row[j] = RELAXATION * bartlett + NOISE * noise[entry * size + j]
                row[i] /= factor[i, i]
                if not fixed[i]:
                    threshold = uniform(key[c], len(noise) + entry)
                    row[i] = _relax_root(row[i], df[c, k] + i - size, noise[entry * size + i], threshold)
                solve_transposed(factor, row, columns)


@inline
def _relax_root(old: float, power: float, noise: float, threshold: float) -> float:
    centre = math.sqrt(power)
    new = centre + RELAXATION * (old - centre) + NOISE * math.sqrt(0.5) * noise
    log_ratio = power * math.log(new / old) + (new - old) * (0.5 * (new + old) - 2.0 * centre)
    return new if math.log(threshold) < log_ratio else old

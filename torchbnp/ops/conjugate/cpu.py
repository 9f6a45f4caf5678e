"""Fused ends of a normal-inverse-Wishart draw."""

import numpy as np
from torch import Tensor

from torchbnp.ops.random.cpu import normals
from torchbnp.ops.runtime.cpu_launch import copy, launch
from torchbnp.ops.runtime.jit import Array, kernel, static


def pool(
    counts: Tensor, totals: Tensor, scatter: Tensor, means: Tensor, centre: Tensor, shrinkage: Tensor
) -> tuple[Tensor, Tensor]:
    result = copy(means), copy(scatter)
    launch(pool_kernel, counts, totals, centre, shrinkage, static(means.shape[2]), *result)
    return result


def draw_means(pooled: Tensor, whitening: Tensor, counts: Tensor, shrinkage: Tensor, key: Tensor) -> Tensor:
    means = copy(pooled)
    launch(means_kernel, whitening, counts, shrinkage, key, static(means.shape[2]), means)
    return means


@kernel
def pool_kernel(
    counts: Array,
    totals: Array,
    centre: Array,
    shrinkage: Array,
    columns: tuple[int, ...],
    means: Array,
    scatter: Array,
) -> None:
    size = len(columns)
    gap, step = np.empty(size), np.empty(size)
    for c in range(len(counts)):
        for k in range(counts.shape[1]):
            count, prior = counts[c, k], shrinkage[c]
            for i in range(size):
                gap[i] = centre[c, i] - means[c, k, i]
                step[i] = (totals[c, k, i] - count * means[c, k, i] + prior * gap[i]) / (prior + count)
                means[c, k, i] += step[i]
            for i in range(size):
                for j in range(size):
                    moved = prior * gap[i] * gap[j] - (prior + count) * step[i] * step[j]
                    scatter[c, k, i, j] = scatter[c, k, i, j] + moved if count else 0.0


@kernel
def means_kernel(
    whitening: Array, counts: Array, shrinkage: Array, key: Array, columns: tuple[int, ...], means: Array
) -> None:
    size, components = len(columns), counts.shape[1]
    solved = np.empty(size)
    for c in range(len(counts)):
        noise = normals(key[c], 0, components * size)
        for k in range(components):
            spread = 1 / np.sqrt(shrinkage[c] + counts[c, k])
            for i in range(size):
                rest = float(noise[k * size + i])
                for j in range(i):
                    rest -= whitening[c, k, i, j] * solved[j]
                solved[i] = rest / whitening[c, k, i, i]
                means[c, k, i] += spread * solved[i]

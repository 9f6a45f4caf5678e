"""The ends of a normal-inverse-Wishart draw, with a thread for each component."""

import math

import warp as wp
from torch import Tensor

from torchbnp.ops.arithmetic.gpu import MOST_COLUMNS, inverse_lower, matrix_of, store_matrix, store_vector, vector_of
from torchbnp.ops.random.gpu import normal_vector
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Matrix, Vector
from torchbnp.ops.runtime.jit import Key


def pool(
    counts: Tensor, totals: Tensor, scatter: Tensor, means: Tensor, centre: Tensor, shrinkage: Tensor
) -> tuple[Tensor, Tensor]:
    if means.shape[2] > MOST_COLUMNS:
        return NotImplemented
    result = means.new_empty(means.shape), scatter.new_empty(scatter.shape)
    launch(_pool_kernel, counts.shape, counts, totals, scatter, means, centre, shrinkage, *result, size=means.shape[2])
    return result


def draw_means(pooled: Tensor, whitening: Tensor, counts: Tensor, shrinkage: Tensor, key: Tensor) -> Tensor:
    if pooled.shape[2] > MOST_COLUMNS:
        return NotImplemented
    means = pooled.new_empty(pooled.shape)
    launch(_means_kernel, counts.shape, pooled, whitening, counts, shrinkage, key, means, size=means.shape[2])
    return means


def pooled_with_prior(
    count: float, total: Vector, scatter: Matrix, mean: Vector, centre: Vector, shrinkage: float
) -> tuple[Vector, Matrix]:
    gap = centre - mean
    step = (total - count * mean + shrinkage * gap) / (shrinkage + count)
    moved = scatter + shrinkage * wp.outer(gap, gap) - (shrinkage + count) * wp.outer(step, step)
    return mean + step, min(count, 1.0) * moved


def mean_about(pooled: Vector, whitening: Matrix, rows: float, key: Key, k: int) -> Vector:
    return pooled + inverse_lower(whitening) @ normal_vector(key, k * SIZE) / math.sqrt(rows)


def _pool_kernel(
    c: Index, k: Index, counts: Array, totals: Array, scatter: Array, means: Array, centre: Array, shrinkage: Array,
    new_means: Array, new_scatter: Array,
) -> None:  # fmt: skip
    total = vector_of(totals[c, k])
    mean, squares = pooled_with_prior(
        counts[c, k], total, matrix_of(scatter[c, k]), vector_of(means[c, k]), vector_of(centre[c]), shrinkage[c]
    )
    store_vector(new_means[c, k], mean)
    store_matrix(new_scatter[c, k], squares)


def _means_kernel(
    c: Index, k: Index, pooled: Array, whitening: Array, counts: Array, shrinkage: Array, key: Array, means: Array
) -> None:
    rows = shrinkage[c] + counts[c, k]
    store_vector(means[c, k], mean_about(vector_of(pooled[c, k]), matrix_of(whitening[c, k]), rows, key[c], k))

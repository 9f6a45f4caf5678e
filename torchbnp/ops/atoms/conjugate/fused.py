"""The two ends of a normal-inverse-Wishart draw, with the components shared among the lanes."""

import math
from typing import Any

from torch import Tensor

from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.random.fused import fill_normals
from torchbnp.ops.runtime.jit import Array, Columns, Index, kernel
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares


def pool(
    counts: Tensor, totals: Tensor, scatter: Tensor, means: Tensor, centre: Tensor, shrinkage: Tensor
) -> tuple[Tensor, Tensor]:
    means = copy_of(means)
    scatter = copy_of(scatter)
    in_shares(pool_with_prior, counts, totals, centre, shrinkage, means, scatter)
    return means, scatter


def draw_means(pooled: Tensor, whitening: Tensor, counts: Tensor, shrinkage: Tensor, key: Tensor) -> Tensor:
    means = copy_of(pooled)
    in_shares(scatter_means, key, whitening, counts, shrinkage, means)
    return means


def pool_with_prior(
    share: Share, counts: Any, totals: Any, centre: Any, shrinkage: Any, means: Any, scatter: Any
) -> None:
    """`pool`, in place."""
    share.launch(pool_kernel, counts, totals, centre, shrinkage, *share.once(_work, *means.shape[1:]), means, scatter)


def scatter_means(share: Share, key: Any, whitening: Any, counts: Any, shrinkage: Any, means: Any) -> None:
    """`draw_means`, in place."""
    share.launch(means_kernel, key, whitening, counts, shrinkage, *share.once(_work, *means.shape[1:]), means)


def _work(share: Share, components: int, size: int) -> tuple[Any, Any]:
    return share.columns(size), share.scratch(components * size)


@kernel
def pool_kernel(
    first: Index, count: int, counts: Array, totals: Array, centre: Array, shrinkage: Array, columns: Columns,
    spare: Array, means: Array, scatter: Array,
) -> None:  # fmt: skip
    """With gap = m − μ and step = μ' − μ, the scatter about μ' gains κ gap gapᵀ − (κ + n) step stepᵀ."""
    size = len(columns)
    for c in range(first, first + count):
        steps = spare[c % len(spare)]
        prior = shrinkage[c]
        for k in range(lane(), counts.shape[1], lanes()):
            rows = counts[c, k]
            mean = means[c, k]
            for i in range(size):
                pull = totals[c, k, i] - rows * mean[i] + prior * (centre[c, i] - mean[i])
                steps[k * size + i] = pull / (prior + rows)
            for i in range(size):
                for j in range(size):
                    gained = prior * (centre[c, i] - mean[i]) * (centre[c, j] - mean[j])
                    lost = (prior + rows) * steps[k * size + i] * steps[k * size + j]
                    scatter[c, k, i, j] = scatter[c, k, i, j] + (gained - lost) if rows > 0.0 else 0.0
            for i in range(size):
                mean[i] += steps[k * size + i]


@kernel
def means_kernel(
    first: Index, count: int, key: Array, whitening: Array, counts: Array, shrinkage: Array, columns: Columns,
    spare: Array, means: Array,
) -> None:  # fmt: skip
    """μ_k = pooled mean + W_k⁻¹ z / √(κ + n_k), with z standard normal."""
    size = len(columns)
    for c in range(first, first + count):
        noise = spare[c % len(spare)]
        fill_normals(key[c], 0, noise)
        barrier()
        for k in range(lane(), counts.shape[1], lanes()):
            spread = 1.0 / math.sqrt(shrinkage[c] + counts[c, k])
            for i in range(size):
                rest = noise[k * size + i]
                for j in range(i):
                    rest -= whitening[c, k, i, j] * noise[k * size + j]
                noise[k * size + i] = rest / whitening[c, k, i, i]
                means[c, k, i] += spread * noise[k * size + i]

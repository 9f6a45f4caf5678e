"""Bartlett's decomposition. The lanes share the components, and none waits for another."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.matrices.fused import factorise, solve_transposed
from torchbnp.ops.primitives.random.cpu import normal
from torchbnp.ops.primitives.random.fused import chi_square, first_chi_square
from torchbnp.ops.primitives.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Columns, Index, Key, inline, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import Share, in_shares


def draw_whitening(df: Tensor, scale: Tensor, fixed: Tensor, key: Tensor) -> Tensor:
    size = len(fixed)
    if size > MOST_UNROLLED:
        return NotImplemented
    whitening = scale.new_empty(scale.shape)
    in_shares(set_whitenings, key, df[:, None].to(torch.float64), scale, no_prior(fixed), whitening)
    return whitening


def no_prior(fixed: Tensor) -> WhiteningPrior:
    """For the ops, whose arguments already hold it."""
    zeros = (((0.0,) * len(fixed),) * len(fixed),)
    return WhiteningPrior(0.0, constant(zeros, fixed.device), fixed[None])


def set_whitenings(share: Share, key: Any, counts: Any, scatter: Any, prior: WhiteningPrior, whitening: Any) -> None:
    """Σ_k ~ InverseWishart(df + count_k, scale + scatter_k).

    counts: (chain, period, component), which are summed over the periods. prior.fixed: (1, column).
    """
    size = scatter.shape[2]
    share.launch(whitening_kernel, key, counts, scatter, *prior, *share.once(lane_matrices, size), whitening)


def lane_matrices(share: Share, size: int) -> tuple[Any, Any]:
    """The columns, and a spare matrix for each lane."""
    return share.columns(size), share.scratch(share.lanes, size, size)


@kernel
def whitening_kernel(
    first: Index, count: int, key: Array, counts: Array, scatter: Array, prior_df: float, prior_scale: Array,
    fixed: Array, columns: Columns, spare: Array, whitening: Array,
) -> None:  # fmt: skip
    size = len(columns)
    components = counts.shape[2]
    for c in range(first, first + count):
        factor = spare[c % len(spare), lane()]
        for k in range(lane(), components, lanes()):
            set_degrees(prior_df + rows_of(counts[c], k), whitening[c, k], size)
        draw_triangles(key[c], key[c], components * size * size, whitening[c], size)
        for k in range(lane(), components, lanes()):
            factorise_sum(prior_scale[c % len(prior_scale)], scatter[c, k], factor, size)
            divide_triangle(factor, fixed[0], whitening[c, k], size)


@leaf
def draw_one_whitening(key: Key, df: float, scale: Array, fixed: Array, whitening: Array) -> None:
    """Of a single component, by the first lane. The scale is overwritten. whitening: (1, column, column)."""
    size = scale.shape[0]
    set_degrees(df, whitening[0], size)
    draw_triangles(key, key, size * size, whitening, size)
    factorise(scale, size)
    divide_triangle(scale, fixed, whitening[0], size)


@inline
def rows_of(counts: Array, k: int) -> float:
    """Component k's rows in all periods. counts: (period, component)."""
    total = 0.0
    for t in range(counts.shape[0]):
        total += counts[t, k]
    return total


@inline
def factorise_sum(prior_scale: Array, scatter: Array, factor: Array, size: int) -> None:
    for i in range(size):
        for j in range(size):
            factor[i, j] = prior_scale[i, j] + scatter[i, j]
    factorise(factor, size)


@inline
def set_degrees(df: float, triangle: Array, size: int) -> None:
    """The last row has all the degrees of freedom, and each earlier one has one fewer."""
    for i in range(size):
        for j in range(size):
            triangle[i, j] = 0.0
        triangle[i, i] = df + float(i + 1 - size)


@leaf
def draw_triangles(normal_key: Key, square_key: Key, first_square: int, triangles: Array, size: int) -> None:
    """Bartlett's triangles: B_ij ~ N(0, 1) below the diagonal, and B_ii² ~ χ²(df_i).

    On entry each diagonal holds its degrees of freedom. Components are the inner loop, so that it vectorises.
    """
    vectorise()
    components = triangles.shape[0]
    for i in range(size):
        for j in range(i):
            for k in range(lane(), components, lanes()):
                triangles[k, i, j] = normal(normal_key, (k * size + i) * size + j)
        for k in range(lane(), components, lanes()):
            start = first_square + (k * size + i) * CHI_SQUARE_COUNTERS
            triangles[k, i, i] = first_chi_square(square_key, start, triangles[k, i, i])
        for k in range(lane(), components, lanes()):
            square = triangles[k, i, i]
            if square < 0.0:  # the first attempt failed
                start = first_square + (k * size + i) * CHI_SQUARE_COUNTERS
                square = chi_square(square_key, start, -square)
            triangles[k, i, i] = math.sqrt(square)


@inline
def divide_triangle(factor: Array, fixed: Array, triangle: Array, size: int) -> None:
    """W = B L⁻¹, where the scale is LLᵀ. A fixed column has B_ii = L_ii, so that W_ii = 1."""
    for i in range(size):
        if fixed[i]:
            triangle[i, i] = 1.0 / factor[i, i]
        solve_transposed(factor, triangle[i], size)

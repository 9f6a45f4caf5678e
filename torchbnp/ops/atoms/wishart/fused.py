"""Bartlett's decomposition. The lanes share the components.

A triangle B has B_ij ~ N(0, 1) below its diagonal and B_ii² ~ χ² on it. With a scale LLᵀ, the whitening is B L⁻¹.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.matrices.fused import factorise, solve_transposed
from torchbnp.ops.primitives.random.cpu import normal
from torchbnp.ops.primitives.random.fused import chi_square, fill_chi_squares, fill_normals
from torchbnp.ops.primitives.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Columns, Index, Key, Real, inline, kernel, leaf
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
    share.launch(whitening_kernel, key, counts, scatter, *prior, *share.once(_work, *scatter.shape[1:3]), whitening)


def lane_matrices(share: Share, size: int) -> tuple[Any, Any]:
    """The columns, and a spare matrix for each lane."""
    return share.columns(size), share.scratch(share.lanes, size, size)


def _work(share: Share, components: int, size: int) -> tuple[Any, ...]:
    squares = share.scratch(components * size)
    normals = share.scratch(components * size * size, dtype=Real)
    return *lane_matrices(share, size), squares, normals


@kernel
def whitening_kernel(
    first: Index, count: int, key: Array, counts: Array, scatter: Array, prior_df: float, prior_scale: Array,
    fixed: Array, columns: Columns, factors: Array, all_squares: Array, all_normals: Array, whitening: Array,
) -> None:  # fmt: skip
    """The random numbers of all the components are drawn first, in lines, so that their loops vectorise."""
    size = len(columns)
    components = counts.shape[2]
    for c in range(first, first + count):
        spare = c % len(factors)
        squares = all_squares[spare]
        normals = all_normals[spare]
        for k in range(lane(), components, lanes()):
            df = prior_df + rows_of(counts[c], k)
            for i in range(size):
                squares[k * size + i] = _degrees_of_row(df, i, size)
        barrier()
        fill_chi_squares(key[c], normals.shape[0], normals, squares)
        if size > 1:
            fill_normals(key[c], 0, normals)
        barrier()
        factor = factors[spare, lane()]
        for k in range(lane(), components, lanes()):
            for i in range(size):
                _set_row(i, normals, (k * size + i) * size, squares[k * size + i], whitening[c, k, i], size)
            factorise_sum(prior_scale[c % len(prior_scale)], scatter[c, k], factor, size)
            divide_triangle(factor, fixed[0], whitening[c, k], size)


@leaf
def draw_one_whitening(key: Key, df: float, scale: Array, fixed: Array, whitening: Array) -> None:
    """Of a single component, by one lane. The scale is overwritten."""
    draw_whitening_among(key, 0, 1, df, scale, fixed, whitening)


@leaf
def draw_whitening_among(
    key: Key, k: int, components: int, df: float, scale: Array, fixed: Array, whitening: Array
) -> None:
    """Likewise of component k, with the random numbers that `draw_whitening` gives it."""
    size = scale.shape[0]
    for i in range(size):
        whitening[i, i] = _degrees_of_row(df, i, size)
    draw_triangle(key, k * size * size, key, components * size * size + k * size * CHI_SQUARE_COUNTERS, whitening)
    factorise(scale, size)
    divide_triangle(scale, fixed, whitening, size)


@leaf
def draw_triangle(normal_key: Key, first_normal: int, square_key: Key, first_square: int, triangle: Array) -> None:
    """By one lane. On entry the diagonal holds the degrees of freedom."""
    size = triangle.shape[0]
    for i in range(size):
        row = triangle[i]
        for j in range(i):
            row[j] = normal(normal_key, first_normal + i * size + j)
        square = chi_square(square_key, first_square + i * CHI_SQUARE_COUNTERS, row[i])
        _set_row(i, row, 0, square, row, size)


@inline
def _degrees_of_row(df: float, i: int, size: int) -> float:
    """The last row has all the degrees of freedom, and each earlier one has one fewer."""
    return df + float(i + 1 - size)


@inline
def _set_row(i: int, normals: Array, start: int, square: float, row: Array, size: int) -> None:
    """Row i of Bartlett's triangle."""
    for j in range(size):
        row[j] = float(normals[start + j]) if j < i else 0.0
    row[i] = math.sqrt(square)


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
def divide_triangle(factor: Array, fixed: Array, triangle: Array, size: int) -> None:
    """W = B L⁻¹, where the scale is LLᵀ. A fixed column has B_ii = L_ii, so that W_ii = 1."""
    for i in range(size):
        if fixed[i]:
            triangle[i, i] = 1.0 / factor[i, i]
        solve_transposed(factor, triangle[i], size)

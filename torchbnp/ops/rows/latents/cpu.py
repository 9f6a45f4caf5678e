"""Fused latent updates: vectorised in single precision, with double precision for remote or narrow intervals."""

import math

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.single import SMALLEST_TAIL, left_quantile, log, tail
from torchbnp.ops.primitives.normal.cpu import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.primitives.random.cpu import uniform, uniform_and_complement
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import TILE, Array, inline, kernel, leaf, new_tile, serial, static, vectorise
from torchbnp.ops.runtime.shares import HostShare, copy_of, empty, in_shares, launch_on_host

NARROWEST = 5e-3  # in standard deviations; float32 resolves an interval this wide into thousands of values

# The rows of a tile's two scratch tables: `work` in double precision, and `single`, kept apart for wider vectors.
LOWER, UPPER, RESULT, CENTRE, INVERSE_SCALE = range(5)
UNIFORM, COMPLEMENT = 3, 4


def update_latents(values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    values = copy_of(values)
    in_shares(
        lambda share, *arrays: Latents(share, rows).redraw(rows.latent_columns, *arrays),
        key,
        values,
        labels,
        means,
        whitening,
    )
    return values


def log_masses(lower: Tensor, upper: Tensor) -> Tensor:
    result = empty(*lower.shape)
    launch_on_host(masses_kernel, lower, upper, result)
    return result


class Latents:
    """`update_latents` in place, for a share's passes. The GPU has its namesake."""

    def __init__(self, share: HostShare, rows: Rows) -> None:
        self._rows = share.own(rows.lower), share.own(rows.upper), np.array(rows.offsets)
        self._size = static(rows.lower.shape[1])

    def redraw(
        self, columns: tuple[int, ...], key: Array, values: Array, labels: Array, means: Array, whitening: Array
    ) -> None:
        latents_kernel(values, *self._rows, np.array(columns, np.int64), labels, means, whitening, key, self._size)


@kernel
def masses_kernel(lower: Array, upper: Array, result: Array) -> None:
    """In single precision, but for the narrow and remote intervals."""
    for c in range(len(lower)):
        set_rough_log_masses(lower[c], upper[c], result[c])
        for row in range(lower.shape[1]):
            if math.isnan(result[c, row]):
                is_empty = not lower[c, row] < upper[c, row]
                result[c, row] = -math.inf if is_empty else log_normal_mass(lower[c, row], upper[c, row])


@leaf
def set_rough_log_masses(lower: Array, upper: Array, result: Array) -> None:
    vectorise()
    for row in range(len(lower)):
        result[row] = rough_log_mass(lower[row], upper[row])


@kernel
def latents_kernel(
    values: Array, lower: Array, upper: Array, offsets: Array, latent_columns: Array,
    labels: Array, means: Array, whitening: Array, key: Array, columns: tuple[int, ...],
) -> None:  # fmt: skip
    work, single = new_tile(5, np.float64), new_tile(5, float32)
    for c in range(len(values)):
        chain_values, chain_labels = values[c], labels[c]
        low, high = lower[c % len(lower)], upper[c % len(upper)]
        for column in latent_columns:
            intercepts, slopes, inverse_scales = regressions(means[c], whitening[c], column)
            for g in range(len(offsets) - 1):
                group_intercepts = intercepts[g % len(intercepts)]
                for start in range(offsets[g], offsets[g + 1], TILE):
                    width = min(TILE, offsets[g + 1] - start)
                    _look_up(
                        chain_values,
                        chain_labels,
                        start,
                        width,
                        group_intercepts,
                        slopes,
                        inverse_scales,
                        columns,
                        work,
                    )
                    _standardise(low, high, column, start, width, work, single)
                    counter = column * values.shape[2] + start
                    if _quantiles(work, single, key[c], counter) > 0:
                        for r in range(width):
                            if np.isnan(work[RESULT, r]):
                                probability = uniform(key[c], counter + r)
                                work[RESULT, r] = truncated_normal_quantile(work[LOWER, r], work[UPPER, r], probability)
                    _store(work, low, high, column, start, width, chain_values)


@serial
def regressions(means: Array, whitening: Array, column: int) -> tuple[Array, Array, Array]:
    """Each component's regression of `column` on the others: intercepts per group, slopes and 1 / residual sd."""
    groups, components, size = means.shape
    intercepts, slopes = np.empty((groups, components)), np.zeros((components, size))
    inverse_scales = np.empty(components)
    for k in range(components):
        for i in range(column, size):
            for j in range(i + 1):
                slopes[k, j] += whitening[k, i, column] * whitening[k, i, j]
        own = slopes[k, column]
        inverse_scales[k] = np.sqrt(own)
        for j in range(size):
            slopes[k, j] = 0.0 if j == column else -slopes[k, j] / own
        for g in range(groups):
            intercept = means[g, k, column]
            for j in range(size):
                intercept -= slopes[k, j] * means[g, k, j]
            intercepts[g, k] = intercept
    return intercepts, slopes, inverse_scales


@leaf
def _look_up(
    values: Array, labels: Array, start: int, width: int, intercepts: Array, slopes: Array,
    inverse_scales: Array, columns: tuple[int, ...], work: Array,
) -> None:  # fmt: skip
    """Each row's conditional mean and scale. Left scalar: vector gathers measured slower."""
    for r in range(width):
        row = np.uint64(start + r)
        k = np.uint64(labels[row])
        centre = intercepts[k]
        for j in range(len(columns)):
            centre += slopes[k, j] * values[j, row]
        work[CENTRE, r], work[INVERSE_SCALE, r] = centre, inverse_scales[k]


@leaf
def _standardise(lower: Array, upper: Array, column: int, start: int, width: int, work: Array, single: Array) -> None:
    vectorise()
    for r in range(width):
        row = np.uint64(start + r)
        work[LOWER, r] = (lower[column, row] - work[CENTRE, r]) * work[INVERSE_SCALE, r]
        work[UPPER, r] = (upper[column, row] - work[CENTRE, r]) * work[INVERSE_SCALE, r]
        single[LOWER, r], single[UPPER, r] = work[LOWER, r], work[UPPER, r]


@leaf
def _store(work: Array, lower: Array, upper: Array, column: int, start: int, width: int, values: Array) -> None:
    vectorise()
    for r in range(width):
        row = np.uint64(start + r)
        value = work[CENTRE, r] + work[RESULT, r] / work[INVERSE_SCALE, r]
        value = lower[column, row] if value < lower[column, row] else value
        values[column, row] = upper[column, row] if value > upper[column, row] else value


@leaf
def _quantiles(work: Array, single: Array, key: int, counter: int) -> int:
    """Fill the tile with draws, and count those left for double precision."""
    vectorise()
    for r in range(TILE):
        single[UNIFORM, r], single[COMPLEMENT, r] = uniform_and_complement(key, counter + r)
    for r in range(TILE):
        single[RESULT, r] = single_quantile(
            single[LOWER, r], single[UPPER, r], single[UNIFORM, r], single[COMPLEMENT, r]
        )
    left = 0
    for r in range(TILE):
        work[RESULT, r] = single[RESULT, r]
        left += np.isnan(work[RESULT, r])
    return left


@inline
def _both_tails(x: float32) -> tuple[float32, float32]:
    """Φ(x) and 1 − Φ(x)."""
    small = tail(x)
    large = float32(1) - small
    return (small if x < float32(0) else large), (large if x < float32(0) else small)


@inline
def single_quantile(lower: float32, upper: float32, probability: float32, complement: float32) -> float32:
    """The draw, or NaN where it needs double precision. Both tail areas are sums of positive terms."""
    below_lower, above_lower = _both_tails(lower)
    below_upper, above_upper = _both_tails(upper)
    below = complement * below_lower + probability * below_upper
    above = complement * above_lower + probability * above_upper
    area = below if below < above else above
    quantile = left_quantile(area)
    quantile = quantile if below < above else -quantile
    is_point = upper == lower  # then the value is clamped to the nearer bound, so any finite one will do
    served = (area > float32(SMALLEST_TAIL)) & (upper - lower > float32(NARROWEST))
    return quantile if served else (float32(0) if is_point else float32(np.nan))


@inline
def rough_quantile(lower: float, upper: float, probability: float) -> float:
    """For `fused` kernels, as is the next: in single precision, or NaN where that will not do."""
    return float(single_quantile(float32(lower), float32(upper), float32(probability), float32(1.0 - probability)))


@inline
def rough_log_mass(lower: float, upper: float) -> float:
    left, right = float32(lower), float32(upper)
    left_tail, right_tail = tail(left), tail(right)
    straddles = (left < float32(0)) & (right > float32(0))
    mass = float32(1) - left_tail - right_tail if straddles else abs(right_tail - left_tail)
    served = (mass > float32(SMALLEST_TAIL)) & (right - left > float32(NARROWEST))
    return float(log(mass) if served else float32(np.nan))

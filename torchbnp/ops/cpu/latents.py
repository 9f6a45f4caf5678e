"""Fused latent updates: vectorised in single precision, with double precision for remote or narrow intervals."""

import numpy as np
from numba import prange
from numpy import float32
from torch import Tensor

from torchbnp.ops.cpu.jit import TILE, Array, empty, inline, launch, new_tile, parallel, serial, static, vectorise
from torchbnp.ops.cpu.normal import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.cpu.random import uniform, uniform_and_complement
from torchbnp.ops.cpu.single import SMALLEST_TAIL, left_quantile, log, tail
from torchbnp.ops.rows import Rows

NARROWEST = 5e-3  # in standard deviations; float32 resolves an interval this wide into thousands of values

# The rows of a tile's two scratch tables: `work` in double precision, and `single`, kept apart for wider vectors.
LOWER, UPPER, RESULT, CENTRE, INVERSE_SCALE = range(5)
UNIFORM, COMPLEMENT = 3, 4


def update_latents(values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    result = empty(*values.shape)
    latent_columns = np.array(rows.latent_columns[::-1], np.int64)
    launch(
        _update, values, rows.lower, rows.upper, np.array(rows.offsets), labels, means, whitening,
        static(values.shape[1]), latent_columns, key, result,
    )  # fmt: skip
    return result


def interval_log_likelihood(
    values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, column: int
) -> Tensor:
    result = empty(*means.shape[:-1])
    launch(
        _likelihood, values, rows.lower, rows.upper, np.array(rows.offsets), labels, means, whitening,
        static(values.shape[1]), column, result,
    )  # fmt: skip
    return result


@parallel
def _update(
    values: Array, lower: Array, upper: Array, offsets: Array, labels: Array, means: Array, whitening: Array,
    columns: tuple[int, ...], latent_columns: Array, key: Array, result: Array,
) -> None:  # fmt: skip
    for c in prange(len(values)):
        data = np.int64(c) % len(lower)
        _update_chain(
            values[c], lower[data], upper[data], offsets, labels[c], means[c], whitening[c],
            columns, latent_columns, key[c], result[c],
        )  # fmt: skip


@parallel
def _likelihood(
    values: Array, lower: Array, upper: Array, offsets: Array, labels: Array, means: Array, whitening: Array,
    columns: tuple[int, ...], column: int, result: Array,
) -> None:  # fmt: skip
    for c in prange(len(values)):
        data = np.int64(c) % len(lower)
        chain_likelihood(
            values[c], lower[data], upper[data], offsets, labels[c], means[c], whitening[c], columns, column, result[c]
        )


@serial
def _update_chain(
    values: Array, lower: Array, upper: Array, offsets: Array, labels: Array, means: Array, whitening: Array,
    columns: tuple[int, ...], latent_columns: Array, key: int, result: Array,
) -> None:  # fmt: skip
    length = values.shape[1]
    for i in range(len(columns)):
        for row in range(length):
            result[i, row] = values[i, row]
    work, single = new_tile(5, np.float64), new_tile(5, float32)
    for column in latent_columns:
        intercepts, slopes, inverse_scales = _regressions(means, whitening, column)
        for g in range(len(means)):
            for start in range(offsets[g], offsets[g + 1], TILE):
                width = min(TILE, offsets[g + 1] - start)
                _look_up(result, labels, start, width, intercepts, g, slopes, inverse_scales, columns, work)
                _standardise(lower, upper, column, start, width, work, single)
                counter = column * length + start
                if _quantiles(work, single, key, counter) > 0:
                    for r in range(width):
                        if np.isnan(work[RESULT, r]):
                            probability = uniform(key, counter + r)
                            work[RESULT, r] = truncated_normal_quantile(work[LOWER, r], work[UPPER, r], probability)
                _store(work, lower, upper, column, start, width, result)


@serial
def chain_likelihood(
    values: Array, lower: Array, upper: Array, offsets: Array, labels: Array, means: Array, whitening: Array,
    columns: tuple[int, ...], column: int, result: Array,
) -> None:  # fmt: skip
    result[:] = 0.0
    work, single = new_tile(5, np.float64), new_tile(5, float32)
    intercepts, slopes, inverse_scales = _regressions(means, whitening, column)
    for g in range(len(means)):
        for start in range(offsets[g], offsets[g + 1], TILE):
            width = min(TILE, offsets[g + 1] - start)
            _look_up(values, labels, start, width, intercepts, g, slopes, inverse_scales, columns, work)
            _standardise(lower, upper, column, start, width, work, single)
            _log_masses(work, single)
            for r in range(width):
                if np.isnan(work[RESULT, r]):
                    work[RESULT, r] = log_normal_mass(work[LOWER, r], work[UPPER, r])
                result[g, np.uint64(labels[np.uint64(start + r)])] += work[RESULT, r]


@serial
def _regressions(means: Array, whitening: Array, column: int) -> tuple[Array, Array, Array]:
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


@serial
def _look_up(
    values: Array, labels: Array, start: int, width: int, intercepts: Array, group: int, slopes: Array,
    inverse_scales: Array, columns: tuple[int, ...], work: Array,
) -> None:  # fmt: skip
    """Each row's conditional mean and scale. Left scalar: vector gathers measured slower."""
    for r in range(width):
        row = np.uint64(start + r)
        k = np.uint64(labels[row])
        centre = intercepts[np.uint64(group), k]
        for j in range(len(columns)):
            centre += slopes[k, j] * values[j, row]
        work[CENTRE, r], work[INVERSE_SCALE, r] = centre, inverse_scales[k]


@serial
def _standardise(lower: Array, upper: Array, column: int, start: int, width: int, work: Array, single: Array) -> None:
    vectorise()
    for r in range(width):
        row = np.uint64(start + r)
        work[LOWER, r] = (lower[column, row] - work[CENTRE, r]) * work[INVERSE_SCALE, r]
        work[UPPER, r] = (upper[column, row] - work[CENTRE, r]) * work[INVERSE_SCALE, r]
        single[LOWER, r], single[UPPER, r] = work[LOWER, r], work[UPPER, r]


@serial
def _store(work: Array, lower: Array, upper: Array, column: int, start: int, width: int, values: Array) -> None:
    vectorise()
    for r in range(width):
        row = np.uint64(start + r)
        value = work[CENTRE, r] + work[RESULT, r] / work[INVERSE_SCALE, r]
        value = lower[column, row] if value < lower[column, row] else value
        values[column, row] = upper[column, row] if value > upper[column, row] else value


@serial
def _quantiles(work: Array, single: Array, key: int, counter: int) -> int:
    """Fill the tile with draws, and count those left for double precision."""
    vectorise()
    for r in range(TILE):
        single[UNIFORM, r], single[COMPLEMENT, r] = uniform_and_complement(key, counter + r)
    for r in range(TILE):
        single[RESULT, r] = _quantile(single[LOWER, r], single[UPPER, r], single[UNIFORM, r], single[COMPLEMENT, r])
    left = 0
    for r in range(TILE):
        work[RESULT, r] = single[RESULT, r]
        left += np.isnan(work[RESULT, r])
    return left


@serial
def _log_masses(work: Array, single: Array) -> None:
    vectorise()
    for r in range(TILE):
        single[RESULT, r] = _log_mass(single[LOWER, r], single[UPPER, r])
    for r in range(TILE):
        work[RESULT, r] = single[RESULT, r]


@inline
def _both_tails(x: float32) -> tuple[float32, float32]:
    """Φ(x) and 1 − Φ(x)."""
    small = tail(x)
    large = float32(1) - small
    return (small if x < float32(0) else large), (large if x < float32(0) else small)


@inline
def _quantile(lower: float32, upper: float32, probability: float32, complement: float32) -> float32:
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
def _log_mass(lower: float32, upper: float32) -> float32:
    """The log mass, or NaN where it needs double precision."""
    below_lower, above_lower = _both_tails(lower)
    below_upper, above_upper = _both_tails(upper)
    mass = above_lower - above_upper if lower > float32(0) else below_upper - below_lower
    served = (mass > float32(SMALLEST_TAIL)) & (upper - lower > float32(NARROWEST))
    return log(mass) if served else float32(np.nan)

"""Fused moves with a coarse column integrated out. The reference explains each one."""

import math

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.ops.arithmetic.single import SMALLEST_TAIL, log, tail
from torchbnp.ops.coarse.reference import LARGEST_STRETCH, MOVES, STEP, CoarseUpdate
from torchbnp.ops.latents.cpu import NARROWEST, regressions
from torchbnp.ops.normal.cpu import log_normal_mass
from torchbnp.ops.paths.reference import PathPrior
from torchbnp.ops.random.cpu import normals, uniforms
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import Array, inline, kernel, leaf, serial, vectorise
from torchbnp.ops.wishart.reference import WhiteningPrior

# The rows of the table of observations: what the moves leave as it is, then scratch.
LOWER, UPPER, OFFSET, START, END, LOG_MASS = range(6)


def move_coarse(
    key: Tensor, column: int, values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor,
    paths: PathPrior, covariances: WhiteningPrior,
) -> CoarseUpdate:  # fmt: skip
    result = CoarseUpdate(copy(means), copy(whitening), empty(len(key), len(MOVES)))
    data = values, rows.lower, rows.upper, np.array(rows.offsets), labels
    prior = float(covariances.df), covariances.scale, covariances.fixed.numpy()
    launch(coarse_kernel, key, column, *data, *paths, *prior, *result)
    return result


@kernel
def coarse_kernel(
    key: Array, column: int, values: Array, lower: Array, upper: Array, offsets: Array, labels: Array,
    initial_mean: Array, initial_precision: Array, intercept: Array, persistence: Array, precision: Array,
    df: float, scale: Array, fixed: Array, means: Array, whitening: Array, acceptance: Array,
) -> None:  # fmt: skip
    chains, periods, components, _ = means.shape
    cells = periods * components
    table, cell = np.empty((6, values.shape[2]), float32), np.empty(values.shape[2], np.uint32)
    for c in range(chains):
        uniform = uniforms(key[c], 2 * cells + 6 * components + 1)
        noise = normals(key[c], len(uniform), cells + 3 * components)
        site_uniform = uniform[: 2 * cells].reshape((2, periods, components))
        own_uniform = uniform[2 * cells : -1].reshape((3, 2, components))
        site_noise, own_noise = noise[:cells].reshape((periods, components)), noise[cells:].reshape((3, components))

        _, slopes, sharpness = regressions(means[c], whitening[c], column)
        bounds = lower[c % len(lower), column], upper[c % len(upper), column]
        counts = _describe_rows(values[c], bounds, offsets, labels[c], means[c], slopes, sharpness, table, cell)
        hyper = initial_mean[c], initial_precision[c], intercept[c], persistence[c], precision[c]
        prior = _path_prior(means[c], column, *hyper)
        path = np.ascontiguousarray(means[c, :, :, column])
        likelihood = _log_masses(table, cell, path, sharpness)

        acceptance[c, 0] = _shift_periods(
            table, cell, counts, prior, site_noise, site_uniform, path, sharpness, likelihood
        )
        anchor = _anchor(bounds, uniform[-1])
        for move in range(1, len(MOVES)):
            acceptance[c, move] = 0.0 if fixed[column] and move > 1 else _move_components(
                move, anchor, table, cell, counts, prior, df, scale[c], column, own_noise[move - 1],
                own_uniform[move - 1], path, sharpness, whitening[c], likelihood,
            )  # fmt: skip
        for t in range(periods):
            for k in range(components):
                means[c, t, k, column] = path[t, k]


@serial
def _describe_rows(
    values: Array, bounds: tuple[Array, Array], offsets: Array, labels: Array, means: Array, slopes: Array,
    sharpness: Array, table: Array, cell: Array,
) -> Array:  # fmt: skip
    """Fill in each row's bounds, offset and (period, component) cell. Returns the rows in each cell."""
    periods, components, size = means.shape
    counts = np.zeros((periods, components))
    for g in range(len(offsets) - 1):
        t = g % periods
        for row in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
            k, offset = np.uint64(labels[row]), 0.0
            for j in range(size):
                offset += slopes[k, j] * (values[j, row] - means[t, k, j])
            table[LOWER, row], table[UPPER, row] = bounds[0][row], bounds[1][row]
            table[OFFSET, row] = offset * sharpness[k]
            cell[row] = t * components + labels[row]
            counts[t, k] += 1.0
    return counts


@serial
def _log_masses(table: Array, cell: Array, path: Array, sharpness: Array) -> Array:
    periods, components = path.shape
    lines, totals = np.empty((path.size, 2), float32), np.zeros(path.size)
    for t in range(periods):
        for k in range(components):
            lines[t * components + k, 0], lines[t * components + k, 1] = path[t, k], sharpness[k]
    _standardise(table[LOWER], table[UPPER], table[OFFSET], cell, lines, table[START], table[END])
    single_log_masses(table[START], table[END], table[LOG_MASS])
    for row in range(np.uint64(len(cell))):
        log_mass = np.float64(table[LOG_MASS, row])
        if np.isnan(log_mass):
            width = np.float64(table[UPPER, row] - table[LOWER, row]) * lines[cell[row], 1]
            start = np.float64(table[START, row])
            log_mass = log_normal_mass(start, start + width if width < np.inf else np.float64(table[END, row]))
        totals[cell[row]] += log_mass
    return totals.reshape(path.shape)


@leaf
def _standardise(
    lower: Array, upper: Array, offset: Array, cell: Array, lines: Array, start: Array, end: Array
) -> None:
    for row in range(np.uint64(len(cell))):
        centre, sharpness = lines[cell[row], 0], lines[cell[row], 1]
        start[row] = (lower[row] - centre) * sharpness - offset[row]
        end[row] = (upper[row] - centre) * sharpness - offset[row]


@leaf
def single_log_masses(start: Array, end: Array, result: Array) -> None:
    """NaN where an interval is too remote or too narrow for single precision."""
    vectorise()
    for row in range(len(start)):
        first, second = tail(start[row]), tail(end[row])
        straddles = (start[row] < float32(0)) & (end[row] > float32(0))
        mass = float32(1) - first - second if straddles else abs(first - second)
        served = (mass > float32(SMALLEST_TAIL)) & (end[row] - start[row] > float32(NARROWEST))
        log_mass = log(mass)
        result[row] = log_mass if served else float32(np.nan)


@serial
def _path_prior(
    means: Array, column: int, initial_mean: Array, initial_precision: Array, intercept: Array, persistence: Array,
    precision: Array,
) -> tuple[Array, Array, float]:  # fmt: skip
    periods, components, size = means.shape
    coupling = persistence[column] * precision[column, column]
    linear, curvature = np.zeros((periods, components)), np.empty(periods)
    for t in range(periods):
        own = initial_precision if t == 0 else precision
        curvature[t] = own[column, column] + (persistence[column] * coupling if t < periods - 1 else 0.0)
        for k in range(components):
            pull = 0.0
            for j in range(size):
                expected = initial_mean[j] if t == 0 else intercept[j]
                if j != column:
                    expected += (persistence[j] * means[t - 1, k, j] if t > 0 else 0.0) - means[t, k, j]
                pull += own[column, j] * expected
            linear[t, k] += pull
            if t > 0:
                linear[t - 1, k] -= persistence[column] * pull
    return linear, curvature, coupling


@inline
def _between(smallest: float, largest: float, uniform: float) -> float:
    return largest * math.exp(uniform * math.log(min(smallest / largest, 1.0)))


@inline
def _anchor(bounds: tuple[Array, Array], uniform: float) -> float:
    row, side = divmod(int(uniform * 2 * len(bounds[0])), 2)
    chosen, other = bounds[side][row], bounds[1 - side][row]
    return chosen if np.isfinite(chosen) else other if np.isfinite(other) else 0.0


@serial
def _shift_periods(
    table: Array, cell: Array, counts: Array, prior: tuple[Array, Array, float], noise: Array, uniform: Array,
    path: Array, sharpness: Array, likelihood: Array,
) -> float:  # fmt: skip
    (linear, curvature, coupling), (periods, components) = prior, path.shape
    moved = path.copy()
    for t in range(periods):
        for k in range(components):
            if counts[t, k] > 0:
                smallest = 1 / (sharpness[k] * math.sqrt(counts[t, k]))
                moved[t, k] += STEP * noise[t, k] * _between(smallest, 1 / math.sqrt(curvature[t]), uniform[0, t, k])
    proposed = _log_masses(table, cell, moved, sharpness)
    accepted, tried = 0, 0
    for parity in range(2):
        for t in range(parity, periods, 2):
            for k in range(components):
                if counts[t, k] == 0:
                    continue
                neighbours = (path[t - 1, k] if t > 0 else 0.0) + (path[t + 1, k] if t < periods - 1 else 0.0)
                pull = linear[t, k] + coupling * neighbours - 0.5 * curvature[t] * (moved[t, k] + path[t, k])
                tried += 1
                if math.log(uniform[1, t, k]) < proposed[t, k] - likelihood[t, k] + (moved[t, k] - path[t, k]) * pull:
                    path[t, k], likelihood[t, k] = moved[t, k], proposed[t, k]
                    accepted += 1
    return accepted / max(tried, 1)


@serial
def _move_components(
    move: int, anchor: float, table: Array, cell: Array, counts: Array, prior: tuple[Array, Array, float], df: float,
    scale: Array, column: int, noise: Array, uniform: Array, path: Array, sharpness: Array, whitening: Array,
    likelihood: Array,
) -> float:  # fmt: skip
    """Move 1 shifts each component's whole path, 2 stretches it about its means, and 3 about the anchor."""
    (_, curvature, coupling), (periods, components) = prior, path.shape
    stiffness = curvature.sum() - 2 * coupling * (periods - 1)
    moved, stretch, sizes = path.copy(), np.ones(components), counts.sum(0)
    for k in np.flatnonzero(sizes):
        if move == 1:
            smallest = 1 / (sharpness[k] * math.sqrt(sizes[k]))
            moved[:, k] += STEP * noise[k] * _between(smallest, 1 / math.sqrt(stiffness), uniform[0, k])
        else:
            largest = LARGEST_STRETCH / (math.sqrt(periods) if move == 3 else 1.0)
            stretch[k] = math.exp(STEP * noise[k] * _between(1 / math.sqrt(2 * sizes[k]), largest, uniform[0, k]))
            for t in range(periods if move == 3 else 0):
                moved[t, k] = anchor + stretch[k] * (path[t, k] - anchor)
    proposed = _log_masses(table, cell, moved, sharpness / stretch)
    accepted = 0
    for k in np.flatnonzero(sizes):
        log_ratio = _stretch_log_ratio(whitening[k], scale, df, column, stretch[k])
        log_ratio += _path_log_prior(moved, k, prior) - _path_log_prior(path, k, prior)
        log_ratio += periods * math.log(stretch[k]) if move == 3 else 0.0
        for t in range(periods):
            log_ratio += proposed[t, k] - likelihood[t, k]
        if math.log(uniform[1, k]) < log_ratio:
            accepted += 1
            sharpness[k] /= stretch[k]
            for i in range(len(scale)):
                whitening[k, i, column] /= stretch[k]
            for t in range(periods):
                path[t, k], likelihood[t, k] = moved[t, k], proposed[t, k]
    return accepted / max(len(np.flatnonzero(sizes)), 1)


@inline
def _path_log_prior(path: Array, k: int, prior: tuple[Array, Array, float]) -> float:
    linear, curvature, coupling = prior
    total = 0.0
    for t in range(len(path)):
        before = path[t - 1, k] if t > 0 else 0.0
        total += path[t, k] * (linear[t, k] - 0.5 * curvature[t] * path[t, k] + coupling * before)
    return total


@inline
def _stretch_log_ratio(whitening: Array, scale: Array, df: float, column: int, stretch: float) -> float:
    log_ratio = -df * math.log(stretch)
    for j in range(len(scale)):
        product = 0.0
        for i in range(len(scale)):
            product += whitening[i, j] * whitening[i, column] * scale[j, column]
        log_ratio -= product * (0.5 * (stretch**-2 - 1) if j == column else 1 / stretch - 1)
    return log_ratio

"""Moves along a coarse column. Each is a round of three kernels: the rows' probabilities under its proposal, their sums
in tiles, and a thread for each component that accepts or refuses, and proposes the next."""

import math
from typing import NamedTuple

import warp as wp
from torch import Tensor

from torchbnp.ops.allocation.gpu import sums_of
from torchbnp.ops.coarse.reference import LARGEST_STRETCH, MOVES, STEP, CoarseUpdate
from torchbnp.ops.gpu_sticks import new_tallies, note, rates_of
from torchbnp.ops.latents.gpu import bounds_of
from torchbnp.ops.normal.gpu import log_normal_mass
from torchbnp.ops.paths.gpu import size_of
from torchbnp.ops.paths.reference import PathPrior
from torchbnp.ops.random.fused import accepts
from torchbnp.ops.random.gpu import normal, uniform
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.runtime.jit import Key
from torchbnp.ops.sums.gpu import tile_sums, tiles_of
from torchbnp.ops.wishart.reference import WhiteningPrior

NEW, OLD = 0, 1
SHIFT_PERIODS, SHIFT_PATH, STRETCH_SPREAD, STRETCH_ABOUT_ANCHOR = range(len(MOVES))


class Work(NamedTuple):
    """The reference's `Target`, and its `Position` on either side of a move. Components come last, to be coalesced."""

    counts: Tensor  # (chain, period, component)
    precision: Tensor  # the column's row of Σ⁻¹: (chain, column, component)
    linear: Tensor  # (chain, period, component)
    path: Tensor  # (chain, side, period, component)
    stretch: Tensor  # (chain, side, component)
    likelihood: Tensor  # (chain, side, period, component)
    column: int


def move_coarse(
    key: Tensor, column: int, values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor,
    paths: PathPrior, covariances: WhiteningPrior,
) -> CoarseUpdate:  # fmt: skip
    counts = sums_of(values, rows.offsets, labels, means).counts
    counts = counts.sum(1, keepdim=True) if means.shape[1] == 1 else counts
    means, whitening, tallies = means.clone(), whitening.clone(), new_tallies(means, len(MOVES), means.shape[2])
    move_column(key, column, values, rows, labels, counts, means, whitening, paths, covariances, tallies)
    return CoarseUpdate(means, whitening, rates_of(tallies))


def move_column(
    key: Tensor, column: int, values: Tensor, rows: Rows, labels: Tensor, counts: Tensor, means: Tensor,
    whitening: Tensor, paths: PathPrior, covariances: WhiteningPrior, tallies: Tensor,
) -> None:  # fmt: skip
    """In place. counts: for the means' periods. tallies: (chain, move, component, 2)."""
    chains, periods, components, size = means.shape
    shapes = (size,), (periods,), (2, periods), (2,), (2, periods)
    precision, linear, path, stretch, likelihood = (means.new_empty(chains, *shape, components) for shape in shapes)
    work, tiles = Work(counts, precision, linear, path, stretch, likelihood, column), tiles_of(rows.offsets, key.device)
    launch(_start_kernel, (chains, components), key, means, whitening, paths, work)
    for move in range(len(MOVES)):
        terms = values.new_empty(chains, 2 if move == SHIFT_PERIODS else 1, values.shape[2])
        launch(_masses_kernel, terms.shape, values, rows, labels, means, work, terms)
        partial = tile_sums(terms.mT, labels, components, tiles)
        launch(
            _move_kernel, (chains, components), move, key, partial, tiles.firsts, rows, paths, covariances, work, means,
            whitening, tallies,
        )  # fmt: skip


def _masses_kernel(
    c: Index, side: Index, row: Index, values: Array, rows: Record, labels: Array, means: Array, work: Record,
    terms: Array,
) -> None:  # fmt: skip
    k = int(labels[c, row])
    t = int(rows.group[row]) % means.shape[1]
    offset = 0.0
    for j in range(values.shape[1]):
        if j != work.column:
            offset -= work.precision[c, j, k] * (values[c, j, row] - means[c, t, k, j])
    root = math.sqrt(work.precision[c, work.column, k])
    scale = root / work.stretch[c, side, k]
    centre = work.path[c, side, t, k]
    lower, upper = bounds_of(rows, c, work.column, row)
    terms[c, side, row] = log_normal_mass(
        (lower - centre) * scale - offset / root, (upper - centre) * scale - offset / root
    )


def _start_kernel(c: Index, k: Index, key: Array, means: Array, whitening: Array, paths: Record, work: Record) -> None:
    column = work.column
    periods = means.shape[1]
    for j in range(means.shape[3]):
        entry = 0.0
        for i in range(means.shape[3]):
            entry += whitening[c, k, i, j] * whitening[c, k, i, column]
        work.precision[c, j, k] = entry
    for t in range(periods):
        later = _pull(means, paths, c, t + 1, k, column) if t < periods - 1 else 0.0
        work.linear[c, t, k] = _pull(means, paths, c, t, k, column) - paths.persistence[c, column] * later
        cell = t * means.shape[2] + k
        pinned = _spread(work, c, k) / math.sqrt(work.counts[c, t, k])
        step = STEP * _between(pinned, 1.0 / math.sqrt(_curvature(paths, work, c, t)), uniform(key[c], cell))
        work.path[c, OLD, t, k] = means[c, t, k, column]
        work.path[c, NEW, t, k] = means[c, t, k, column] + step * normal(key[c], _first_normal(work) + cell)
    work.stretch[c, OLD, k] = 1.0
    work.stretch[c, NEW, k] = 1.0


def _move_kernel(
    c: Index, k: Index, move: int, key: Array, partial: Array, firsts: Array, rows: Record, paths: Record,
    covariances: Record, work: Record, means: Array, whitening: Array, tallies: Array,
) -> None:  # fmt: skip
    periods = means.shape[1]
    if size_of(work.counts, c, k) == 0.0:
        return
    for side in range(partial.shape[3]):
        for t in range(periods):
            total = 0.0
            for tile in range(firsts[t], partial.shape[1] if periods == 1 else firsts[t + 1]):
                total += partial[c, tile, k, side]
            work.likelihood[c, side, t, k] = total
    if move == SHIFT_PERIODS:
        _accept_periods(key[c], paths, work, c, k, tallies[c, move, k])
    else:
        _accept_whole(key[c], move, paths, covariances, work, c, k, tallies[c, move, k])
    if move < STRETCH_ABOUT_ANCHOR:
        _propose(key[c], move + 1, rows, paths, work, c, k)
        return
    for t in range(periods):
        means[c, t, k, work.column] = work.path[c, OLD, t, k]
    for i in range(means.shape[3]):
        whitening[c, k, i, work.column] = whitening[c, k, i, work.column] / work.stretch[c, OLD, k]


def _accept_periods(key: Key, paths: Record, work: Record, c: int, k: int, tally: Array) -> None:
    periods = work.counts.shape[1]
    moves = 0.0
    tries = 0.0
    for parity in range(2):
        for t in range(parity, periods, 2):
            if work.counts[c, t, k] == 0.0:
                continue
            old = work.path[c, OLD, t, k]
            new = work.path[c, NEW, t, k]
            earlier = work.path[c, OLD, t - 1, k] if t > 0 else 0.0
            later = work.path[c, OLD, t + 1, k] if t < periods - 1 else 0.0
            pull = work.linear[c, t, k] + _coupling(paths, work, c) * (earlier + later)
            pull -= 0.5 * _curvature(paths, work, c, t) * (new + old)
            log_ratio = work.likelihood[c, NEW, t, k] - work.likelihood[c, OLD, t, k] + (new - old) * pull
            tries += 1.0
            if accepts(key, (periods + t) * work.counts.shape[2] + k, log_ratio):
                _take(work, c, t, k)
                moves += 1.0
    note(tally, moves, tries)


def _accept_whole(
    key: Key, move: int, paths: Record, covariances: Record, work: Record, c: int, k: int, tally: Array
) -> None:
    periods = work.counts.shape[1]
    log_ratio = _log_density(paths, covariances, work, c, NEW, k) - _log_density(paths, covariances, work, c, OLD, k)
    if move == STRETCH_ABOUT_ANCHOR:
        log_ratio += float(periods) * math.log(work.stretch[c, NEW, k] / work.stretch[c, OLD, k])
    is_allowed = move == SHIFT_PATH or not covariances.fixed[work.column]
    accepted = is_allowed and accepts(key, (2 * periods + 2 * move - 1) * work.counts.shape[2] + k, log_ratio)
    if accepted:
        work.stretch[c, OLD, k] = work.stretch[c, NEW, k]
        for t in range(periods):
            _take(work, c, t, k)
    note(tally, float(accepted), 1.0)


def _propose(key: Key, move: int, rows: Record, paths: Record, work: Record, c: int, k: int) -> None:
    periods = work.counts.shape[1]
    size = size_of(work.counts, c, k)
    chance = uniform(key, (2 * periods + 2 * move - 2) * work.counts.shape[2] + k)
    noise = normal(key, _first_normal(work) + (periods + move - 1) * work.counts.shape[2] + k)
    shift = 0.0
    factor = 1.0
    if move == SHIFT_PATH:
        stiffness = -2.0 * _coupling(paths, work, c) * float(periods - 1)
        for t in range(periods):
            stiffness += _curvature(paths, work, c, t)
        shift = STEP * noise * _between(_spread(work, c, k) / math.sqrt(size), 1.0 / math.sqrt(stiffness), chance)
    else:
        largest = LARGEST_STRETCH if move == STRETCH_SPREAD else LARGEST_STRETCH / math.sqrt(float(periods))
        factor = math.exp(STEP * noise * _between(1.0 / math.sqrt(2.0 * size), largest, chance))
    anchor = _anchor(rows, c, work.column, uniform(key, _first_normal(work) - 1))
    for t in range(periods):
        old = work.path[c, OLD, t, k]
        work.path[c, NEW, t, k] = anchor + factor * (old - anchor) if move == STRETCH_ABOUT_ANCHOR else old + shift
    work.stretch[c, NEW, k] = factor * work.stretch[c, OLD, k]


def _log_density(paths: Record, covariances: Record, work: Record, c: int, side: int, k: int) -> float:
    stretch = work.stretch[c, side, k]
    total = -covariances.df * math.log(stretch)
    for j in range(work.precision.shape[1]):
        trace = work.precision[c, j, k] * covariances.scale[c, work.column, j]
        total -= 0.5 * trace / stretch**2 if j == work.column else trace / stretch
    earlier = 0.0
    for t in range(work.counts.shape[1]):
        value = work.path[c, side, t, k]
        pull = work.linear[c, t, k] - 0.5 * _curvature(paths, work, c, t) * value + _coupling(paths, work, c) * earlier
        total += work.likelihood[c, side, t, k] + value * pull
        earlier = value
    return total


def _take(work: Record, c: int, t: int, k: int) -> None:
    work.path[c, OLD, t, k] = work.path[c, NEW, t, k]
    work.likelihood[c, OLD, t, k] = work.likelihood[c, NEW, t, k]


def _pull(means: Array, paths: Record, c: int, t: int, k: int, column: int) -> float:
    """Of period t's own prior term on the column, were the column's path zero."""
    total = 0.0
    for j in range(means.shape[3]):
        other = float(j != column)
        if t == 0:
            total += paths.initial_precision[c, column, j] * (paths.initial_mean[c, j] - other * means[c, t, k, j])
        else:
            innovation = means[c, t, k, j] - paths.persistence[c, j] * means[c, t - 1, k, j]
            total += paths.precision[c, column, j] * (paths.intercept[c, j] - other * innovation)
    return total


def _coupling(paths: Record, work: Record, c: int) -> float:
    return paths.persistence[c, work.column] * paths.precision[c, work.column, work.column]


def _curvature(paths: Record, work: Record, c: int, t: int) -> float:
    column = work.column
    own = paths.initial_precision[c, column, column] if t == 0 else paths.precision[c, column, column]
    return own + float(t < work.counts.shape[1] - 1) * paths.persistence[c, column] * _coupling(paths, work, c)


def _spread(work: Record, c: int, k: int) -> float:
    return 1.0 / math.sqrt(work.precision[c, work.column, k])


def _between(smallest: float, largest: float, chance: float) -> float:
    return largest * min(smallest / largest, 1.0) ** chance


def _anchor(rows: Record, c: int, column: int, chance: float) -> float:
    index = int(chance * 2.0 * float(rows.lower.shape[2]))
    lower, upper = bounds_of(rows, c, column, index // 2)
    ends = wp.vec2d(lower, upper)
    if math.isfinite(ends[index % 2]):
        return ends[index % 2]
    return ends[1 - index % 2] if math.isfinite(ends[1 - index % 2]) else 0.0


def _first_normal(work: Record) -> int:
    """The counters before it are for uniforms."""
    return (2 * work.counts.shape[1] + 6) * work.counts.shape[2] + 1

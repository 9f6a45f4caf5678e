"""Moves along a coarse column, with the components shared among the lanes. The reference explains each one.

The device's `CellLikelihoods` evaluates a proposal on the rows. One kernel then accepts or refuses it, and proposes the
next. Below, `work`'s arrays are read at chain c and component k.
"""

import math
from typing import Any

from torch import Tensor

from torchbnp.models.dynamic_ordinal.ops.coarse.reference import LARGEST_STRETCH, MOVES, STEP, CoarseUpdate
from torchbnp.models.dynamic_ordinal.ops.coarse.reference import move_coarse as coarse_op
from torchbnp.models.dynamic_ordinal.ops.coarse.work import NEW, OLD, Work
from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.atoms.wishart.fused import rows_of
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.passes.gibbs import NormalMixture
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import add_to
from torchbnp.ops.primitives.random.cpu import normal, uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.rows.allocation.reference import tally
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares

SHIFT_PERIODS, SHIFT_PATH, STRETCH_SPREAD, STRETCH_ABOUT_ANCHOR = range(len(MOVES))
STEP_SIZE, THRESHOLD = range(2)  # what a move takes a uniform for


def move_coarse(
    key: Tensor, column: int, values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor,
    paths: PathPrior, covariances: WhiteningPrior,
) -> CoarseUpdate:  # fmt: skip
    result = CoarseUpdate(copy_of(means), copy_of(whitening), means.new_zeros(len(key), len(MOVES)))
    allocation = tally(values, rows, labels, means)
    counts = allocation.counts.sum(1, keepdim=True) if means.shape[1] == 1 else allocation.counts
    mixture = NormalMixture(None, result.means, result.whitening, values, allocation, paths, covariances.for_shares())
    in_shares(move_column, key, column, rows, mixture, counts, result.acceptance)
    return result


def move_column(
    share: Share, key: Any, column: int, rows: Rows, mixture: NormalMixture, counts: Any, acceptance: Any
) -> None:
    """In place. counts: for the means' periods. The rates are added to `acceptance`."""
    _, means, whitening, values, allocation, paths, covariances = mixture
    work = Work(counts, *share.once(_work, *means.shape[1:]))
    share.launch(start_kernel, key, column, means, whitening, paths, work)
    likelihoods = share.body_of(coarse_op).CellLikelihoods(share, column, rows, values, allocation.labels, means, work)
    bounds = share.own(rows.lower), share.own(rows.upper)
    for move in range(len(MOVES)):
        parts = likelihoods.parts(sides=2 if move == SHIFT_PERIODS else 1)
        share.launch(
            move_kernel, key, move, column, parts, likelihoods.firsts, *bounds, paths, covariances, work, means,
            whitening, acceptance,
        )  # fmt: skip


def _work(share: Share, periods: int, components: int, size: int) -> list[Any]:
    sides = (2, periods, components)
    return [share.empty(*shape) for shape in ((components, size), sides[1:], (periods,), sides, (2, components), sides)]


@kernel
def start_kernel(
    first: Index, count: int, key: Array, column: int, means: Array, whitening: Array, paths: Record, work: Record
) -> None:
    """Describe the target, and propose to shift each period."""
    periods = means.shape[1]
    for c in range(first, first + count):
        for t in range(lane(), periods, lanes()):
            own = paths.initial_precision[c, column, column] if t == 0 else paths.precision[c, column, column]
            of_next = paths.persistence[c, column] * _coupling(paths, c, column) if t < periods - 1 else 0.0
            work.curvature[c, t] = own + of_next
        barrier()
        for k in range(lane(), means.shape[2], lanes()):
            _set_precision_row(whitening[c, k], column, work.precision[c, k])
            work.stretch[c, OLD, k] = 1.0
            work.stretch[c, NEW, k] = 1.0
            if rows_of(work.counts[c], k) > 0.0:
                _set_linear(paths, c, k, column, means[c], work.linear[c])
            _propose_periods(key[c], work, c, k, column, means[c])


@kernel
def move_kernel(
    first: Index, count: int, key: Array, move: int, column: int, parts: Array, firsts: Array, lower: Array,
    upper: Array, paths: Record, covariances: Record, work: Record, means: Array, whitening: Array, acceptance: Array,
) -> None:  # fmt: skip
    """Decide on this move, and then propose the next. After the last, change the atoms."""
    for c in range(first, first + count):
        coupling = _coupling(paths, c, column)
        chance = uniform(key[c], _first_normal(work.counts[c]) - 1)
        anchor = _anchor(lower[c % len(lower), column], upper[c % len(upper), column], chance)
        moves = 0.0
        tries = 0.0
        for k in range(lane(), means.shape[2], lanes()):
            if rows_of(work.counts[c], k) == 0.0:
                continue
            _sum_parts(parts[c], firsts, k, work.likelihood[c])
            if move == SHIFT_PERIODS:
                moves += _accept_periods(key[c], work, c, k, coupling)
                tries += _occupied_periods(work.counts[c], k)
            else:
                moves += _accept_whole(key[c], move, covariances, work, c, k, column, coupling)
                tries += 1.0
            if move < STRETCH_ABOUT_ANCHOR:
                _propose_whole(key[c], move + 1, work, c, k, column, coupling, anchor)
            else:
                _change_atom(work.path[c, OLD], work.stretch[c, OLD, k], k, column, means[c], whitening[c, k])
        add_to(acceptance[c], move, lane_sum(moves) / max(lane_sum(tries), 1.0))


@inline
def _first_normal(counts: Array) -> int:
    """Before it are the uniforms: two for each cell, two for each later move of a component, and the anchor's."""
    return (2 * counts.shape[0] + 6) * counts.shape[1] + 1


@inline
def _whole_uniform(counts: Array, move: int, purpose: int, k: int) -> int:
    return (2 * counts.shape[0] + 2 * (move - 1) + purpose) * counts.shape[1] + k


@inline
def _coupling(paths: Record, c: int, column: int) -> float:
    return paths.persistence[c, column] * paths.precision[c, column, column]


@inline
def _between(smallest: float, largest: float, chance: float) -> float:
    """Log-uniform."""
    return largest * math.exp(chance * math.log(min(smallest / largest, 1.0)))


@leaf
def _anchor(lower: Array, upper: Array, chance: float) -> float:
    """A finite end of a random row's interval."""
    index = int(chance * 2.0 * float(lower.shape[0]))
    row = index // 2
    chosen = lower[row] if index % 2 == 0 else upper[row]
    other = upper[row] if index % 2 == 0 else lower[row]
    if math.isfinite(chosen):
        return chosen
    return other if math.isfinite(other) else 0.0


@inline
def _set_precision_row(whitening: Array, column: int, row: Array) -> None:
    for j in range(row.shape[0]):
        entry = 0.0
        for i in range(row.shape[0]):
            entry += whitening[i, j] * whitening[i, column]
        row[j] = entry


@inline
def _set_linear(paths: Record, c: int, k: int, column: int, means: Array, linear: Array) -> None:
    """The slope of the path's log prior where the column's own means are all zero."""
    for t in range(means.shape[0]):
        pull = 0.0
        for j in range(means.shape[2]):
            gap = paths.initial_mean[c, j] if t == 0 else paths.intercept[c, j]
            if j != column:
                carried = paths.persistence[c, j] * means[t - 1, k, j] if t > 0 else 0.0
                gap += carried - means[t, k, j]
            pull += gap * (paths.initial_precision[c, column, j] if t == 0 else paths.precision[c, column, j])
        linear[t, k] = pull
        if t > 0:
            linear[t - 1, k] -= paths.persistence[c, column] * pull


@inline
def _propose_periods(key: Key, work: Record, c: int, k: int, column: int, means: Array) -> None:
    """A step lies between what the cell's latent values would allow and what the prior does."""
    counts = work.counts[c]
    for t in range(counts.shape[0]):
        step = 0.0
        if counts[t, k] > 0.0:
            cell = t * counts.shape[1] + k
            pinned = 1.0 / math.sqrt(work.precision[c, k, column] * counts[t, k])
            size = _between(pinned, 1.0 / math.sqrt(work.curvature[c, t]), uniform(key, cell))
            step = STEP * size * normal(key, _first_normal(counts) + cell)
        work.path[c, OLD, t, k] = means[t, k, column]
        work.path[c, NEW, t, k] = means[t, k, column] + step


@inline
def _sum_parts(parts: Array, firsts: Array, k: int, likelihood: Array) -> None:
    for side in range(parts.shape[2]):
        for t in range(likelihood.shape[1]):
            total = 0.0
            for part in range(firsts[t], firsts[t + 1]):
                total += parts[part, k, side]
            likelihood[side, t, k] = total


@inline
def _occupied_periods(counts: Array, k: int) -> float:
    occupied = 0.0
    for t in range(counts.shape[0]):
        occupied += min(counts[t, k], 1.0)
    return occupied


@inline
def _accept_periods(key: Key, work: Record, c: int, k: int, coupling: float) -> float:
    """The even periods, and then the odd ones. Returns how many moved."""
    counts = work.counts[c]
    path = work.path[c]
    likelihood = work.likelihood[c]
    periods = counts.shape[0]
    moves = 0.0
    for parity in range(2):
        for t in range(parity, periods, 2):
            if counts[t, k] == 0.0:
                continue
            old = path[OLD, t, k]
            new = path[NEW, t, k]
            earlier = path[OLD, t - 1, k] if t > 0 else 0.0
            later = path[OLD, t + 1, k] if t < periods - 1 else 0.0
            pull = work.linear[c, t, k] + coupling * (earlier + later) - 0.5 * work.curvature[c, t] * (new + old)
            log_ratio = likelihood[NEW, t, k] - likelihood[OLD, t, k] + (new - old) * pull
            if accepts(key, (periods + t) * counts.shape[1] + k, log_ratio):
                path[OLD, t, k] = new
                likelihood[OLD, t, k] = likelihood[NEW, t, k]
                moves += 1.0
    return moves


@inline
def _propose_whole(
    key: Key, move: int, work: Record, c: int, k: int, column: int, coupling: float, anchor: float
) -> None:
    counts = work.counts[c]
    periods = counts.shape[0]
    rows = rows_of(counts, k)
    chance = uniform(key, _whole_uniform(counts, move, STEP_SIZE, k))
    noise = normal(key, _first_normal(counts) + (periods + move - 1) * counts.shape[1] + k)
    shift = 0.0
    factor = 1.0
    if move == SHIFT_PATH:
        stiffness = -2.0 * coupling * float(periods - 1)
        for t in range(periods):
            stiffness += work.curvature[c, t]
        pinned = 1.0 / math.sqrt(work.precision[c, k, column] * rows)
        shift = STEP * noise * _between(pinned, 1.0 / math.sqrt(stiffness), chance)
    else:
        largest = LARGEST_STRETCH if move == STRETCH_SPREAD else LARGEST_STRETCH / math.sqrt(float(periods))
        factor = math.exp(STEP * noise * _between(1.0 / math.sqrt(2.0 * rows), largest, chance))
    for t in range(periods):
        old = work.path[c, OLD, t, k]
        work.path[c, NEW, t, k] = anchor + factor * (old - anchor) if move == STRETCH_ABOUT_ANCHOR else old + shift
    work.stretch[c, NEW, k] = factor * work.stretch[c, OLD, k]


@inline
def _accept_whole(
    key: Key, move: int, covariances: Record, work: Record, c: int, k: int, column: int, coupling: float
) -> float:
    """Returns 1 if the component moved. A column of fixed variance is never stretched."""
    periods = work.counts.shape[1]
    log_ratio = _log_density(covariances, work, c, NEW, k, column, coupling)
    log_ratio -= _log_density(covariances, work, c, OLD, k, column, coupling)
    if move == STRETCH_ABOUT_ANCHOR:  # the Jacobian of stretching the means
        log_ratio += float(periods) * math.log(work.stretch[c, NEW, k] / work.stretch[c, OLD, k])
    is_allowed = move == SHIFT_PATH or not covariances.fixed[0, column]
    if not (is_allowed and accepts(key, _whole_uniform(work.counts[c], move, THRESHOLD, k), log_ratio)):
        return 0.0
    work.stretch[c, OLD, k] = work.stretch[c, NEW, k]
    for t in range(periods):
        work.path[c, OLD, t, k] = work.path[c, NEW, t, k]
        work.likelihood[c, OLD, t, k] = work.likelihood[c, NEW, t, k]
    return 1.0


@inline
def _log_density(covariances: Record, work: Record, c: int, side: int, k: int, column: int, coupling: float) -> float:
    """The rows' likelihood, the path's prior, and the covariance's: −df log s − tr(DΣ⁻¹) / 2 at the stretch s."""
    stretch = work.stretch[c, side, k]
    total = -covariances.df * math.log(stretch)
    for j in range(work.precision.shape[2]):
        trace = work.precision[c, k, j] * covariances.scale[c, column, j]
        total -= 0.5 * trace / stretch**2 if j == column else trace / stretch
    earlier = 0.0
    for t in range(work.counts.shape[1]):
        mean = work.path[c, side, t, k]
        total += work.likelihood[c, side, t, k]
        total += mean * (work.linear[c, t, k] - 0.5 * work.curvature[c, t] * mean + coupling * earlier)
        earlier = mean
    return total


@inline
def _change_atom(path: Array, stretch: float, k: int, column: int, means: Array, whitening: Array) -> None:
    for t in range(means.shape[0]):
        means[t, k, column] = path[t, k]
    for i in range(whitening.shape[0]):
        whitening[i, column] /= stretch

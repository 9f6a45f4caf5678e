"""Fused allocation: densities, draws and statistics in one pass over tiles of rows."""

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.single import LOG2_E, exp2, log
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.rows.allocation.cpu_choice import (
    LARGEST,
    PREVIOUS,
    WORK_ROWS,
    could_change,
    draw,
    draw_mirrored,
    store,
    store_labels,
)
from torchbnp.ops.rows.allocation.cpu_wide import assign_wide, wide_tally_kernel
from torchbnp.ops.rows.allocation.reference import Allocation
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import (
    MOST_UNROLLED,
    TILE,
    Array,
    inline,
    kernel,
    larger,
    leaf,
    new_tile,
    static,
    vectorise,
)
from torchbnp.ops.runtime.shares import HostShare, copy_of, empty, launch_on_host

# The last components are passed over while their peaks sum to less than this, in log₂, of every row's best density.
# About one tile in fifty then needs them after all, and is done again.
SLIGHT = -8

_FROM_ZERO = np.array([0, 1])


def allocate(
    values: Tensor, rows: Rows, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor,
    previous: Tensor | None = None,
) -> Allocation:  # fmt: skip
    chains, columns, length = values.shape
    if columns > MOST_UNROLLED:  # a plain draw is as valid, and in so many dimensions components hardly overlap
        return tally(values, rows, assign_wide(values, rows.offsets, log_weights, means, whitening, key)[1], means)
    labels = empty(chains, length, dtype=np.int64) if previous is None else copy_of(previous)
    counts = empty(*log_weights.shape)
    result = Allocation(labels, counts, empty(*counts.shape, columns), empty(*whitening.shape))
    launch_on_host(
        allocation_kernel,
        values,
        np.array([rows.offsets]),
        log_weights,
        means,
        whitening,
        key,
        previous is not None,
        static(columns),
        *result,
    )
    return result


def assign(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    chains, columns, length = values.shape
    if columns > MOST_UNROLLED:
        return assign_wide(values, (0, length), log_weights[:, None], means[:, None], whitening, key)
    result = empty(chains, length), empty(chains, length, dtype=np.int64)
    launch_on_host(assignment_kernel, values, log_weights, means, whitening, key, static(columns), *result)
    return result


def tally(values: Tensor, rows: Rows, labels: Tensor, means: Tensor) -> Allocation:
    chains, (components, columns) = len(values), means.shape[2:]
    counts = empty(chains, len(rows.offsets) - 1, components)
    sums = counts, empty(*counts.shape, columns), empty(chains, components, columns, columns)
    if columns > MOST_UNROLLED:
        launch_on_host(wide_tally_kernel, values, np.array(rows.offsets), labels, means, *sums)
    else:
        launch_on_host(tally_kernel, values, np.array(rows.offsets), labels, means, static(columns), *sums)
    return Allocation(labels, *sums)


class Allocator:
    """The ops above in place, for a share's passes. The GPU has its namesake.

    lengths: if given, only so many rows of each chain count, and they are one group. A kernel may change them.
    """

    def __init__(self, share: HostShare, rows: Rows, lengths: Array | None = None) -> None:
        self._of_groups = np.array([rows.offsets])
        self._lengths = lengths
        self._columns = share.columns(rows.lower.shape[1])

    @property
    def _offsets(self) -> Array:
        return self._of_groups if self._lengths is None else self._lengths[:, None] * _FROM_ZERO

    def allocate(
        self, key: Array, values: Array, log_weights: Array, means: Array, whitening: Array, mirror: bool,
        allocation: Allocation,
    ) -> None:  # fmt: skip
        """To `mirror` them, the allocation holds the previous labels on entry."""
        allocation_kernel(values, self._offsets, log_weights, means, whitening, key, mirror, self._columns, *allocation)

    def propose(
        self,
        key: Array,
        values: Array,
        log_weights: Array,
        means: Array,
        whitening: Array,
        previous: Array,
        labels: Array,
    ) -> None:
        """Mirror the `previous` labels into others, and take no sums."""
        labels[:] = previous
        no_sums = (np.empty((len(key), 0, 0)), np.empty((len(key), 0, 0, 0)), np.empty((len(key), 0, 0, 0)))
        allocation_kernel(
            values, self._offsets, log_weights, means, whitening, key, True, self._columns, labels, *no_sums
        )

    def tally(self, values: Array, means: Array, allocation: Allocation) -> None:
        tally_kernel(values, self._offsets[0], allocation.labels, means, self._columns, *allocation[1:])

    def relabel(self, new_labels: Array, labels: Array) -> None:
        """new_labels: each old one's, (chain, component)."""
        relabel_kernel(new_labels, labels)


@kernel
def relabel_kernel(new_labels: Array, labels: Array) -> None:
    for c in range(len(labels)):
        for row in range(labels.shape[1]):
            labels[c, row] = new_labels[c, np.uint64(labels[c, row])]


@kernel
def allocation_kernel(
    values: Array, offsets: Array, log_weights: Array, means: Array, whitening: Array, key: Array, mirror: bool,
    columns: tuple[int, ...], labels: Array, counts: Array, totals: Array, scatter: Array,
) -> None:  # fmt: skip
    """To `mirror` them, `labels` holds the previous ones on entry. Sums cover the groups that `counts` has."""
    vectorise()
    chains, groups, components = log_weights.shape
    size = len(columns)
    peak, centre = np.empty(components, float32), np.empty((components, size), float32)
    scaled, log_determinant = np.empty((components, size, size), float32), np.empty(components)
    tile, work = new_tile(size, float32), new_tile(WORK_ROWS, float32)
    table, cumulative = new_tile(components, float32), new_tile(components, float32)
    live, rest, no_rest = np.zeros(components, np.int64), np.empty(components, float32), np.empty(0, float32)

    for c in range(chains):
        own = offsets[c % len(offsets)]
        for k in range(components):
            log_determinant[k] = _scale(whitening[c, k], columns, scaled[k])
        for g in range(groups):
            group_means = means[c, g % means.shape[1]]
            for k in range(components):
                peak[k] = (log_weights[c, g, k] + log_determinant[k]) * LOG2_E
                for i in range(size):
                    centre[k, i] = group_means[k, i]
            _sum_later(peak, rest)
            first, last = own[g], own[g + 1]
            for start in range(first, last, TILE):
                width = _load(values[c], start, last, columns, tile)
                for r in range(width if mirror else 0):
                    work[PREVIOUS, r] = np.int32(labels[c, np.uint64(start + r)])
                for bounds in (rest, no_rest):
                    done = _log_densities(tile, peak, bounds, centre, scaled, columns, table, work)
                    if mirror:
                        count = draw_mirrored(table, done, key[c], start, work, cumulative, live)
                    else:
                        count = draw(table, done, key[c], start, work, cumulative, live)
                    if done == components or not could_change(work, cumulative, count, rest[done - 1]):
                        break
                store_labels(work, live, start, width, labels[c])
        _sum_statistics(values[c], own, labels[c], means[c], columns, counts[c], totals[c], scatter[c])


@kernel
def assignment_kernel(
    values: Array, log_weights: Array, means: Array, whitening: Array, key: Array, columns: tuple[int, ...],
    log_density: Array, labels: Array,
) -> None:  # fmt: skip
    vectorise()
    (chains, components), size, length = log_weights.shape, len(columns), values.shape[2]
    peak, centre = np.empty(components, float32), np.empty((components, size), float32)
    scaled, live = np.empty((components, size, size), float32), np.zeros(components, np.int64)
    tile, work = new_tile(size, float32), new_tile(WORK_ROWS, float32)
    table, cumulative = new_tile(components, float32), new_tile(components, float32)
    for c in range(chains):
        for k in range(components):
            peak[k] = (log_weights[c, k] + _scale(whitening[c, k], columns, scaled[k])) * LOG2_E
            for i in range(size):
                centre[k, i] = means[c, k, i]
        for start in range(0, length, TILE):
            width = _load(values[c], start, length, columns, tile)
            done = _log_densities(tile, peak, peak[:0], centre, scaled, columns, table, work)
            count = draw(table, done, key[c], start, work, cumulative, live)
            store(work, cumulative, live, count, start, width, -size * LOG_ROOT_TWO_PI, log_density[c], labels[c])


@kernel
def tally_kernel(
    values: Array, offsets: Array, labels: Array, means: Array, columns: tuple[int, ...],
    counts: Array, totals: Array, scatter: Array,
) -> None:  # fmt: skip
    for c in range(len(values)):
        _sum_statistics(values[c], offsets, labels[c], means[c], columns, counts[c], totals[c], scatter[c])


@inline
def _scale(whitening: Array, columns: tuple[int, ...], scaled: Array) -> float:
    """Fill `scaled` so that exponents come out in base 2, and return the whitening's log determinant."""
    log_determinant = 0.0
    for i in range(len(columns)):
        log_determinant += np.log(whitening[i, i])
        for j in range(len(columns)):
            scaled[i, j] = whitening[i, j] * np.sqrt(0.5 * LOG2_E)
    return log_determinant


@leaf
def _sum_later(peak: Array, rest: Array) -> None:
    """For each component, a bound on log₂ of the sum of the later ones' peaks."""
    vectorise()
    highest, total = float32(-1e30), float32(1e-20)
    for k in range(len(peak)):
        highest = max(highest, peak[k])
    for k in range(len(peak)):
        rest[k] = exp2(peak[k] - highest)
    for k in range(len(peak) - 1, -1, -1):
        rest[k], total = total, total + rest[k]
    for k in range(len(peak)):
        rest[k] = highest + float32(LOG2_E) * log(rest[k]) + float32(0.01)


@inline
def _load(values: Array, start: int, stop: int, columns: tuple[int, ...], tile: Array) -> int:
    width = min(TILE, stop - start)
    for i in range(len(columns)):
        for r in range(width):
            tile[i, r] = values[i, np.uint64(start + r)]
        for r in range(width, TILE):  # padding with a real row brings in no further components
            tile[i, r] = tile[i, 0]
    return width


@leaf
def _log_densities(
    tile: Array, peak: Array, rest: Array, centre: Array, scaled: Array, columns: tuple[int, ...], table: Array,
    work: Array,
) -> int:  # fmt: skip
    """Returns how many components were done: all, unless `rest` is given and shows the others to be slight."""
    vectorise()
    for r in range(TILE):
        work[LARGEST, r] = -np.inf
    for k in range(len(peak)):
        matters, enough = False, rest[k] - float32(SLIGHT) if len(rest) else float32(np.inf)
        for r in range(TILE):
            exponent = peak[k]
            for i in range(len(columns)):
                whitened = float32(0)
                for j in range(len(columns)):
                    if j <= i:  # constant trip counts let the compiler unroll both loops
                        whitened += scaled[k, i, j] * (tile[j, r] - centre[k, j])
                exponent -= whitened * whitened
            table[k, r] = exponent
            work[LARGEST, r] = larger(exponent, work[LARGEST, r])
            matters |= work[LARGEST, r] <= enough
        if not matters:
            return k + 1
    return len(peak)


@leaf
def _sum_statistics(
    values: Array, offsets: Array, labels: Array, means: Array, columns: tuple[int, ...],
    counts: Array, totals: Array, scatter: Array,
) -> None:  # fmt: skip
    vectorise()
    size = len(columns)
    counts[:], totals[:], scatter[:] = 0.0, 0.0, 0.0
    for g in range(len(counts)):
        centres = means[g % len(means)]
        for row in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
            k = np.uint64(labels[row])
            counts[g, k] += 1.0
            for i in range(size):
                totals[g, k, i] += values[i, row]
                residual = values[i, row] - centres[k, i]
                for j in range(size):
                    if j <= i:
                        scatter[k, i, j] += residual * (values[j, row] - centres[k, j])
    for component in range(len(scatter)):
        for i in range(size):
            for j in range(i):
                scatter[component, j, i] = scatter[component, i, j]

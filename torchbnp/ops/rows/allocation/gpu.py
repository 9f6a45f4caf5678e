"""Allocation with a thread for each row, whose densities are computed twice rather than stored, and its sums."""

import functools
import math

import torch
import warp as wp
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.gpu import uniform
from torchbnp.ops.primitives.sums.gpu import tiles_of
from torchbnp.ops.rows.allocation.reference import TINY, Allocation
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.dispatch import row_dtype
from torchbnp.ops.runtime.gpu_launch import Vectors, launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Point, Real
from torchbnp.ops.runtime.shares import DeviceShare

NEGLIGIBLE = 23.0  # a log density this far below another has a probability below the spacing of the uniforms
ROWS_PER_COLUMN = 16  # in a tile, at least, which keeps the tiles' sums about as small as the data


def allocate(
    values: Tensor, rows: Rows, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor,
    previous: Tensor | None = None,
) -> Allocation:  # fmt: skip
    labels = draw_labels(values, rows.group, log_weights, means, whitening, key, previous)[1]
    return sums_of(values, rows.offsets, labels, means)


def assign(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    return draw_labels(values, None, log_weights[:, None], means[:, None], whitening, key)


def tally(values: Tensor, rows: Rows, labels: Tensor, means: Tensor) -> Allocation:
    return sums_of(values, rows.offsets, labels, means)


class Allocator:
    """As the CPU's."""

    def __init__(self, _share: DeviceShare, rows: Rows, lengths: Tensor | None = None) -> None:
        self._rows = rows
        self._lengths = lengths

    def allocate(
        self, key: Tensor, values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, mirror: bool,
        allocation: Allocation,
    ) -> None:  # fmt: skip
        labels = allocation.labels
        previous = labels if mirror else None
        draw_labels(values, self._rows.group, log_weights, means, whitening, key, previous, self._lengths, labels)
        self.tally(values, means, allocation)

    def propose(
        self,
        key: Tensor,
        values: Tensor,
        log_weights: Tensor,
        means: Tensor,
        whitening: Tensor,
        previous: Tensor,
        labels: Tensor,
    ) -> None:
        draw_labels(values, self._rows.group, log_weights, means, whitening, key, previous, self._lengths, labels)

    def tally(self, values: Tensor, means: Tensor, allocation: Allocation) -> None:
        _set_sums(values, self._rows.offsets, means, allocation)

    def relabel(self, new_labels: Tensor, labels: Tensor) -> None:
        launch(_relabel_kernel, labels.shape, new_labels, labels)


def draw_labels(
    values: Tensor, group: Tensor | None, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor,
    previous: Tensor | None = None, lengths: Tensor | None = None, labels: Tensor | None = None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """With the log densities first. Rows beyond a chain's `lengths` get the label −1, which `sums_of` passes over."""
    (chains, size, length), dtype = values.shape, row_dtype()
    means = means.expand(*log_weights.shape, size)
    sized = functools.partial(launch, size=size, single=dtype == torch.float32)
    components = Vectors(values.new_empty(*log_weights.shape, (size + 1) * (size + 2) // 2, dtype=dtype))
    sized(_components_kernel, log_weights.shape, log_weights, means, whitening, components.tensor)

    def constant(value: int, *shape: int) -> Tensor:
        return integers((value,), values.device, torch.int64).expand(shape)

    group = constant(0, length) if group is None else group
    previous = constant(-1, chains, length) if previous is None else previous
    lengths = constant(length, chains) if lengths is None else lengths
    result = values.new_empty(chains, length), key.new_empty(chains, length) if labels is None else labels
    sized(_labels_kernel, (chains, length), values, group, components, key, previous, lengths, *result)
    return result


def sums_of(values: Tensor, offsets: tuple[int, ...], labels: Tensor, means: Tensor) -> Allocation:
    chains, _, components, size = means.shape
    counts = values.new_empty(chains, len(offsets) - 1, components)
    totals = values.new_empty(*counts.shape, size)
    allocation = Allocation(labels, counts, totals, values.new_empty(chains, components, size, size))
    _set_sums(values, offsets, means, allocation)
    return allocation


def _set_sums(values: Tensor, offsets: tuple[int, ...], means: Tensor, allocation: Allocation) -> None:
    """A feature is a product of two among 1 and the columns, in the order of a lower triangle's rows."""
    chains, groups, components, size = allocation.totals.shape
    tiles = tiles_of(offsets, values.device, ROWS_PER_COLUMN * size)
    features = (size + 1) * (size + 2) // 2
    partial = values.new_empty(chains, len(tiles.rows), components, features)
    means = means.expand(-1, groups, -1, -1)
    launch(_tile_kernel, (chains, len(tiles.rows), features), values, allocation.labels, means, tiles.rows, partial)
    launch(_total_kernel, (chains, groups, components, features), partial, tiles.firsts, *allocation[1:])


def _relabel_kernel(c: Index, row: Index, new_labels: Array, labels: Array) -> None:
    labels[c, row] = new_labels[c, int(labels[c, row])]


def _components_kernel(
    c: Index, g: Index, k: Index, log_weights: Array, means: Array, whitening: Array, components: Array
) -> None:
    """The log of weight × density at the mean; then for each column its mean, and its row of the whitening over √2."""
    line = components[c, g, k]
    peak = log_weights[c, g, k]
    for i in range(SIZE):
        peak += math.log(whitening[c, k, i, i]) - LOG_ROOT_TWO_PI
        start = (i + 1) * (i + 2) // 2
        line[start] = Real(means[c, g, k, i])
        for j in range(i + 1):
            line[start + 1 + j] = Real(whitening[c, k, i, j] * math.sqrt(0.5))
    line[0] = Real(peak)


def _labels_kernel(
    c: Index, row: Index, values: Array, group: Array, components: Array, key: Array, previous: Array, lengths: Array,
    log_density: Array, labels: Array,
) -> None:  # fmt: skip
    """A previous label of −1 asks for a plain draw, and not an antithetic one."""
    if row >= int(lengths[c]):
        labels[c, row] = wp.int64(-1)
        return
    point = Point()
    for i in range(SIZE):
        point[i] = Real(values[c, i, row])
    table = components[c, int(group[row])]
    own = int(previous[c, row])
    chance = Real(uniform(key[c], row))

    largest = Real(-1e30)  # finite, so that a weight of zero subtracts no infinity from itself
    total = Real(0.0)
    mirrored = Real(0.0)
    for k in range(table.shape[0]):
        if table[k][0] < largest - Real(NEGLIGIBLE):
            continue
        exponent = _exponent(point, table[k])
        if exponent > largest - Real(NEGLIGIBLE):
            mass = math.exp(-min(abs(exponent - largest), Real(4.0 * NEGLIGIBLE)))
            if exponent > largest:
                total *= mass
                mirrored *= mass
                largest = exponent
                mass = Real(1.0)
            total += mass
            if k >= own:
                mirrored += mass * (Real(1.0) - chance) if k == own else mass

    # The last component of any weight that starts below the target, which rounding cannot push out of range.
    target = chance * total if own < 0 else max(mirrored, Real(TINY))
    reached = Real(0.0)
    chosen = 0
    for k in range(table.shape[0]):
        exponent = _exponent(point, table[k])
        if exponent > largest - Real(NEGLIGIBLE):
            chosen = k
            reached += math.exp(exponent - largest)
            if reached >= target:
                break
    log_density[c, row] = float(largest + math.log(total))
    labels[c, row] = wp.int64(chosen)


def _exponent(point: Point, component: Array) -> Real:
    residual = Point()
    exponent = component[0]
    for i in range(SIZE):
        start = (i + 1) * (i + 2) // 2
        residual[i] = point[i] - component[start]
        whitened = component[start + 1] * residual[0]
        for j in range(1, i + 1):
            whitened += component[start + 1 + j] * residual[j]
        exponent -= whitened**2
    return exponent


def _columns_of(feature: int) -> tuple[int, int]:
    """−1 stands for the constant."""
    i = int((math.sqrt(8.0 * float(feature) + 1.5) - 1.0) / 2.0)
    return i - 1, feature - i * (i + 1) // 2 - 1


def _tile_kernel(
    c: Index, tile: Index, feature: Index, values: Array, labels: Array, means: Array, spans: Array, partial: Array
) -> None:
    i, j = _columns_of(feature)
    sums = partial[c, tile]
    centres = means[c, spans[tile, 2]]
    for k in range(sums.shape[0]):
        sums[k, feature] = 0.0
    for row in range(spans[tile, 0], spans[tile, 1]):
        own = int(labels[c, row])
        if own >= 0:
            term = 1.0
            if j >= 0:
                term = (values[c, i, row] - centres[own, i]) * (values[c, j, row] - centres[own, j])
            elif i >= 0:
                term = values[c, i, row]
            sums[own, feature] = sums[own, feature] + term


def _total_kernel(
    c: Index, g: Index, k: Index, feature: Index, partial: Array, firsts: Array, counts: Array, totals: Array,
    scatter: Array,
) -> None:  # fmt: skip
    """The scatter is over all the groups, and falls to the first one's threads."""
    i, j = _columns_of(feature)
    if j >= 0 and g > 0:
        return
    total = 0.0
    for tile in range(firsts[g], partial.shape[1] if j >= 0 else firsts[g + 1]):
        total += partial[c, tile, k, feature]
    if j >= 0:
        scatter[c, k, i, j] = total
        scatter[c, k, j, i] = total
    elif i >= 0:
        totals[c, g, k, i] = total
    else:
        counts[c, g, k] = total

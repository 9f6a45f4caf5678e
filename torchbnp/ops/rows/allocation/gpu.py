"""Allocation with a thread for each row, whose densities are computed twice rather than stored, and its sums."""

import math
from typing import Any

import torch
import warp as wp
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.gpu import uniform
from torchbnp.ops.primitives.sums.gpu import tiles_of_rows
from torchbnp.ops.rows.allocation.reference import TINY, Allocation
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.dispatch import row_dtype
from torchbnp.ops.runtime.gpu_joining import Form, Turn
from torchbnp.ops.runtime.gpu_launch import Vectors, launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Point, Real
from torchbnp.ops.runtime.shares import DeviceShare

NEGLIGIBLE = 23.0  # a log density this far below another has a probability below the spacing of the uniforms


def allocate(
    values: Tensor, rows: Rows, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor,
    previous: Tensor | None = None,
) -> Allocation:  # fmt: skip
    labels = key.new_empty(len(values), values.shape[2])
    Allocator(DeviceShare(key), rows).propose(key, values, log_weights, means, whitening, previous, labels)
    return tally(values, rows, labels, means)


def assign(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    length = values.shape[2]
    allocator = Allocator(DeviceShare(key), Rows(values, values, _constant(0, key, length), (0, length), ()))
    labels = key.new_empty(len(values), length)
    allocator.propose(key, values, log_weights[:, None], means[:, None], whitening, None, labels)
    return allocator.log_density, labels


def tally(values: Tensor, rows: Rows, labels: Tensor, means: Tensor) -> Allocation:
    chains, _, components, size = means.shape
    counts = values.new_empty(chains, len(rows.offsets) - 1, components)
    totals = values.new_empty(*counts.shape, size)
    allocation = Allocation(labels, counts, totals, values.new_empty(chains, components, size, size))
    Allocator(DeviceShare(values), rows).tally(values, means, allocation)
    return allocation


class Allocator:
    """As the CPU's. Rows beyond a chain's `lengths` get the label −1, which the sums pass over."""

    def __init__(self, share: DeviceShare, rows: Rows, lengths: Tensor | None = None) -> None:
        self._share = share
        self._rows = rows
        self._lengths = _constant(rows.offsets[-1], rows.group, share.chains) if lengths is None else lengths
        self._tiles = tiles_of_rows(rows.offsets, rows.lower)
        self._by_rows: dict[str, Any] = {"form": Form.ROWS, "spans": self._tiles.rows}
        self._no_labels = _constant(-1, rows.group, share.chains, rows.offsets[-1])
        self._components: Tensor | None = None
        self.log_density = share.empty(rows.offsets[-1])

    def allocate(
        self, key: Tensor, values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, mirror: bool,
        allocation: Allocation,
    ) -> None:  # fmt: skip
        labels = allocation.labels
        self.propose(key, values, log_weights, means, whitening, labels if mirror else None, labels)
        self.tally(values, means, allocation)

    def propose(
        self, key: Tensor, values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor,
        previous: Tensor | None, labels: Tensor,
    ) -> None:  # fmt: skip
        size, dtype = values.shape[1], row_dtype()
        if self._components is None:
            self._components = values.new_empty(*log_weights.shape, _features(size), dtype=dtype)
        atoms = log_weights, means.expand(*log_weights.shape, size), whitening
        launch(_components_kernel, log_weights.shape, *atoms, self._components, form=Form.CHAIN, turn=Turn.EARLY)
        launch(
            _labels_kernel, labels.shape, values, self._rows.group, Vectors(self._components), key,
            self._no_labels if previous is None else previous, self._lengths, self.log_density, labels, size=size,
            single=dtype == torch.float32, **self._by_rows,
        )  # fmt: skip

    def tally(self, values: Tensor, means: Tensor, allocation: Allocation) -> None:
        """A feature is a product of two among 1 and the columns, in the order of a lower triangle's rows."""
        chains, groups, components, size = allocation.totals.shape
        spans, firsts = self._tiles
        partial = self._share.once(DeviceShare.empty, len(spans), components, _features(size))
        given = values, allocation.labels, means.expand(-1, groups, -1, -1), spans
        launch(_tile_kernel, (chains, len(spans), _features(size)), *given, partial, form=Form.TILE, spans=spans)
        grid = chains, groups, components, _features(size)
        launch(_total_kernel, grid, partial, firsts, *allocation[1:], form=Form.CHAIN)

    def relabel(self, new_labels: Tensor, labels: Tensor) -> None:
        launch(_relabel_kernel, labels.shape, new_labels, labels, **self._by_rows)


def _constant(value: int, like: Tensor, *shape: int) -> Tensor:
    return integers((value,), like.device, torch.int64).expand(shape)


def _features(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def _relabel_kernel(c: Index, row: Index, new_labels: Array, labels: Array) -> None:
    labels[c, row] = new_labels[c, int(labels[c, row])]


def _components_kernel(
    c: Index, g: Index, k: Index, log_weights: Array, means: Array, whitening: Array, components: Array
) -> None:
    """The log of weight × density at the mean; then for each column its mean, and its row of the whitening over √2."""
    line = components[c, g, k]
    peak = log_weights[c, g, k]
    for i in range(means.shape[3]):
        peak += math.log(whitening[c, k, i, i]) - LOG_ROOT_TWO_PI
        start = (i + 1) * (i + 2) // 2
        line[start] = components.dtype(means[c, g, k, i])
        for j in range(i + 1):
            line[start + 1 + j] = components.dtype(whitening[c, k, i, j] * math.sqrt(0.5))
    line[0] = components.dtype(peak)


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

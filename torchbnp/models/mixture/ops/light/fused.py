"""The light passes as a string of kernels. The components' sums follow the rows that move, and visit no others."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchbnp.models.mixture.ops.light.reference import LABELS, PICKS
from torchbnp.models.mixture.ops.passes.fused import DirichletPasses, to_update
from torchbnp.models.mixture.ops.passes.reference import DirichletPassState, Priors
from torchbnp.ops.primitives.arithmetic.fused import index_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes, sum_before
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.rows.allocation.reference import allocate
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares, prepared


class Picked(NamedTuple):
    """The shapes leave out the chain, which comes first. Only so many rows count as `length` says."""

    length: Any
    rows: Any  # (room,)
    values: Any  # (column, room)
    old_labels: Any
    new_labels: Any
    log_weights: Any  # capped: (1, component)


class Sums(NamedTuple):
    """As a pass began, since drawing the atoms may overwrite the allocation's. The scatter is about these means."""

    counts: Any  # (chain, component)
    totals: Any
    scatter: Any
    means: Any


def light_passes(
    keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors, cap: float, room: int
) -> DirichletPassState:
    if mixture.values.shape[1] > MOST_UNROLLED:
        return NotImplemented
    rows = replace(rows, latent_columns=())
    state, priors = to_update(mixture, rows, priors)
    labels, counts, totals, scatter = mixture.allocation
    state.allocation.labels.copy_(labels)
    sums = Sums(*map(copy_of, (counts[:, 0], totals[:, 0], scatter, mixture.means)))
    in_shares(lambda *own: LightPasses(*own).run(), keys, rows, state, priors, sums, cap, room, repeats=keys.shape[1])
    return state


class LightPasses(DirichletPasses):
    def __init__(
        self, share: Share, keys: Any, rows: Rows, state: DirichletPassState, priors: Priors, sums: Sums, cap: float,
        room: int,
    ) -> None:  # fmt: skip
        super().__init__(share, keys, rows, state, priors)
        _, components, size = state.means.shape
        self.picked = Picked(
            length=share.empty(dtype=int),
            rows=share.empty(room, dtype=int),
            values=share.empty(size, room),
            old_labels=share.empty(room, dtype=int),
            new_labels=share.empty(room, dtype=int),
            log_weights=share.empty(1, components),
        )
        few = replace(rows, group=rows.group[:room], offsets=(0, room))
        self.allocator = share.body_of(allocate).Allocator(share, few, self.picked.length)
        self._pick = prepared(share, _pick, self.order, math.log(cap), state, self.picked)
        self._move = prepared(share, _move, self.picked, sums, state)

    def draw_labels(self, index: int, mirror: bool = False) -> None:
        picked, mixture = self.picked, self.mixture
        self._pick(self.keys[index, PICKS])
        self.allocator.propose(
            self.keys[index, LABELS], picked.values, picked.log_weights, mixture.means, mixture.whitening,
            picked.old_labels, picked.new_labels,
        )  # fmt: skip
        self._move(self.order)


def _pick(share: Share, key: Any, order: Any, log_cap: float, state: DirichletPassState, picked: Picked) -> None:
    spare = share.scratch(order.shape[1], dtype=int), share.scratch(order.shape[1])
    given = order, log_cap, state.pieces.log_masses, state.values
    share.launch(pick_kernel, key, *given, *spare, state.allocation.labels, picked)


def _move(share: Share, order: Any, picked: Picked, sums: Sums, state: DirichletPassState) -> None:
    share.launch(move_kernel, order, picked, state.means, sums, state.allocation)


@kernel
def pick_kernel(
    first: Index, count: int, key: Array, order: Array, log_cap: float, log_masses: Array, values: Array,
    all_renamed: Array, all_chances: Array, labels: Array, picked: Record,
) -> None:  # fmt: skip
    """Each lane takes a span of the rows. The labels are first given their new order."""
    span = (labels.shape[1] + lanes() - 1) // lanes()
    start = min(lane() * span, labels.shape[1])
    end = min(start + span, labels.shape[1])
    room = picked.rows.shape[1]
    for c in range(first, first + count):
        renamed = all_renamed[c % len(all_renamed)]
        chances = all_chances[c % len(all_chances)]
        for k in range(lane(), order.shape[1], lanes()):
            renamed[int(order[c, k])] = np.int64(k)
            chances[k] = math.exp(min(log_cap - log_masses[c, k], 0.0))
            picked.log_weights[c, 0, k] = min(log_masses[c, k], log_cap)
        barrier()
        for row in range(start, end):
            labels[c, row] = renamed[index_of(int(labels[c, row]))]
        ahead = 0.0  # no later lane waits for the last one's count, and on a CPU that is the only one
        for row in range(start, end if lane() < lanes() - 1 else start):
            ahead += 1.0 if uniform(key[c], row) < chances[int(labels[c, row])] else 0.0
        own_first = int(sum_before(ahead))
        own_end = _list_picked(key[c], start, end, labels[c], chances, own_first, picked.rows[c])
        total = int(lane_sum(float(own_end - own_first)))
        length = total if total <= room else 0
        if lane() == 0:
            picked.length[c] = np.int64(length)
        for place in range(lane(), length, lanes()):
            picked.old_labels[c, place] = labels[c, index_of(int(picked.rows[c, place]))]
        for i in range(values.shape[1]):
            for place in range(lane(), length, lanes()):
                picked.values[c, i, place] = values[c, i, index_of(int(picked.rows[c, place]))]
        barrier()


@leaf
def _list_picked(key: Key, start: int, end: int, labels: Array, chances: Array, first_place: int, rows: Array) -> int:
    """Returns the place after the last."""
    place = first_place
    for row in range(start, end):
        if uniform(key, row) < chances[index_of(int(labels[index_of(row)]))]:
            if place < rows.shape[0]:
                rows[place] = np.int64(row)
            place += 1
    return place


@kernel
def move_kernel(
    first: Index, count: int, order: Array, picked: Record, means: Array, sums: Record, allocation: Record
) -> None:
    """Each lane keeps the sums of its own components, so their order is fixed."""
    components = order.shape[1]
    for c in range(first, first + count):
        counts = allocation.counts[c, 0]
        totals = allocation.totals[c, 0]
        scatter = allocation.scatter[c]
        for k in range(lane(), components, lanes()):
            counts[k] = sums.counts[c, int(order[c, k])]
            _recentre(sums, c, int(order[c, k]), means[c, k], totals[k], scatter[k])
        for place in range(int(picked.length[c])):
            old = int(picked.old_labels[c, place])
            new = int(picked.new_labels[c, place])
            if old != new and old % lanes() == lane():
                counts[old] -= 1.0
                _add_row(-1.0, picked.values[c], place, means[c, old], totals[old], scatter[old])
            if old != new and new % lanes() == lane():
                counts[new] += 1.0
                _add_row(1.0, picked.values[c], place, means[c, new], totals[new], scatter[new])
                allocation.labels[c, int(picked.rows[c, place])] = np.int64(new)
        barrier()
        for k in range(lane(), components, lanes()):
            _keep(counts[k], means[c, k], totals[k], scatter[k], sums, c, k)
        barrier()


@leaf
def _recentre(sums: Record, c: int, old: int, mean: Array, totals: Array, scatter: Array) -> None:
    """About a mean that lies d short of the old one, the scatter gains d rᵀ + r dᵀ + n d dᵀ. r sums the residuals."""
    rows = sums.counts[c, old]
    old_mean = sums.means[c, old]
    old_totals = sums.totals[c, old]
    for i in range(mean.shape[0]):
        totals[i] = old_totals[i]
        for j in range(i + 1):
            gain = (old_mean[i] - mean[i]) * (old_totals[j] - rows * mean[j])
            gain += (old_mean[j] - mean[j]) * (old_totals[i] - rows * old_mean[i])
            scatter[i, j] = sums.scatter[c, old, i, j] + gain


@leaf
def _add_row(sign: float, values: Array, place: int, mean: Array, totals: Array, scatter: Array) -> None:
    """To the scatter's lower triangle."""
    for i in range(mean.shape[0]):
        totals[i] += sign * values[i, place]
        residual = sign * (values[i, place] - mean[i])
        for j in range(i + 1):
            scatter[i, j] += residual * (values[j, place] - mean[j])


@leaf
def _keep(rows: float, mean: Array, totals: Array, scatter: Array, sums: Record, c: int, k: int) -> None:
    """It also completes the scatter, and clears what rounding has left in an emptied component."""
    is_occupied = min(rows, 1.0)
    sums.counts[c, k] = rows
    for i in range(mean.shape[0]):
        totals[i] = is_occupied * totals[i]
        sums.totals[c, k, i] = totals[i]
        sums.means[c, k, i] = mean[i]
        for j in range(i + 1):
            scatter[i, j] = is_occupied * scatter[i, j]
            scatter[j, i] = scatter[i, j]
            sums.scatter[c, k, i, j] = scatter[i, j]

"""Picking a light pass's rows, in time proportional to their number.

Only picked rows move, so the small components' rows are among those that the last pass picked. All the rows need be
scanned only at first, and when a component has become small.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.models.mixture.ops.light.reference import HIGHEST_CHANCE, Picking
from torchbnp.models.mixture.ops.passes.reference import DirichletPassState
from torchbnp.ops.primitives.arithmetic.fused import index_of, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes, sum_before
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, kernel, leaf
from torchbnp.ops.runtime.shares import Share


class Names(NamedTuple):
    """Each pass reorders the components, but the rows keep their original labels until the end: (chain, component)."""

    present: Any  # by the original label
    original: Any  # by the present one
    is_listed: Any  # by the original label: 1 if all its rows are among the picked


class Picked(NamedTuple):
    """The shapes leave out the chain, which comes first. Only so many rows count as `length` says."""

    length: Any
    rows: Any  # in increasing order: (room,)
    values: Any  # (column, room)
    old_labels: Any
    new_labels: Any
    log_weights: Any  # (1, component)


def names_for(counts: Tensor) -> Names:
    places = torch.arange(counts.shape[1], device=counts.device).repeat(len(counts), 1)
    return Names(places, places.clone(), counts.new_zeros(counts.shape))


def room_for(share: Share, room: int, components: int, size: int) -> Picked:
    return Picked(
        length=share.empty(dtype=int),
        rows=share.empty(room, dtype=int),
        values=share.empty(size, room),
        old_labels=share.empty(room, dtype=int),
        new_labels=share.empty(room, dtype=int),
        log_weights=share.empty(1, components),
    )


def pick(
    share: Share, key: Any, order: Any, picking: Picking, state: DirichletPassState, names: Names, picked: Picked
) -> None:
    given = math.log(picking.small), picking.chance, state.pieces.log_masses, state.values, state.allocation.labels
    spare = share.scratch(order.shape[1]), share.scratch(picking.room, dtype=int)
    share.launch(pick_kernel, key, order, *given, *spare, names, picked)


@kernel
def pick_kernel(
    first: Index, count: int, key: Array, order: Array, log_small: float, each_chance: float, log_masses: Array,
    values: Array, labels: Array, all_small: Array, all_lists: Array, names: Record, picked: Record,
) -> None:  # fmt: skip
    components = order.shape[1]
    room = picked.rows.shape[1]
    for c in range(first, first + count):
        is_small = all_small[c % len(all_small)]  # by the original label
        small_rows = all_lists[c % len(all_lists)]
        _rename(order[c], names.present[c], names.original[c])
        large = 0.0
        listed = 0.0
        unlisted = 0.0
        for k in range(lane(), components, lanes()):
            is_small[k] = one_if(log_masses[c, int(names.present[c, k])] <= log_small)
            large += 1.0 - is_small[k]
            listed += names.is_listed[c, k]
            unlisted += is_small[k] * (1.0 - names.is_listed[c, k])
        chance = min(each_chance * max(lane_sum(large), 1.0), HIGHEST_CHANCE)
        for k in range(lane(), components, lanes()):
            picked.log_weights[c, 0, k] = log_masses[c, k] + one_if(log_masses[c, k] > log_small) * math.log(chance)

        known = int(picked.length[c]) if lane_sum(listed) > 0.0 else 0
        if lane_sum(unlisted) > 0.0:
            known = _scan_all(labels[c], is_small, small_rows)
        else:
            known = _sift(picked.rows[c], known, labels[c], is_small, small_rows)
        if lane() == 0:
            total = (
                known if known > room else _merge(key[c], chance, labels.shape[1], small_rows, known, picked.rows[c])
            )
            picked.length[c] = np.int64(total if total <= room else 0)
            for k in range(components):
                names.is_listed[c, k] = is_small[k] * one_if(total <= room)
        barrier()
        _gather(labels[c], values[c], names.present[c], picked, c)


@leaf
def _rename(order: Array, present: Array, original: Array) -> None:
    """order: the old label of each new one."""
    for k in range(lane(), order.shape[0], lanes()):
        present[int(original[int(order[k])])] = np.int64(k)
    barrier()
    for k in range(lane(), order.shape[0], lanes()):
        original[int(present[k])] = np.int64(k)
    barrier()


@leaf
def _scan_all(labels: Array, is_small: Array, small_rows: Array) -> int:
    """List the small components' rows, as far as there is room, and return their number. Each lane takes a span."""
    span = (labels.shape[0] + lanes() - 1) // lanes()
    start = min(lane() * span, labels.shape[0])
    end = min(start + span, labels.shape[0])
    found = 0
    for row in range(start, end):
        found += int(is_small[index_of(int(labels[index_of(row)]))])
    place = int(sum_before(float(found)))
    for row in range(start, end):
        if is_small[index_of(int(labels[index_of(row)]))] > 0.0 and place < small_rows.shape[0]:
            small_rows[place] = np.int64(row)
            place += 1
    return int(lane_sum(float(found)))


@leaf
def _sift(rows: Array, length: int, labels: Array, is_small: Array, small_rows: Array) -> int:
    """As `_scan_all`, among so many rows. The first lane does it, and alone knows the number."""
    found = 0
    for place in range(length if lane() == 0 else 0):
        small_rows[found] = rows[place]
        found += int(is_small[index_of(int(labels[index_of(int(rows[place]))]))])
    return found


@leaf
def _merge(key: Key, chance: float, end: int, small_rows: Array, known: int, rows: Array) -> int:
    """List the small components' rows and those hit by chance, in order. Returns their number, or one too many."""
    log_miss = math.log1p(-chance)
    hits = 0
    hit = _gap(key, hits, log_miss, end)
    taken = 0
    for place in range(rows.shape[0] + 1):
        small = int(small_rows[taken]) if taken < known else end
        row = min(small, hit)
        if row >= end:
            return place
        if place < rows.shape[0]:
            rows[place] = np.int64(row)
        if small == row:
            taken += 1
        if hit == row:
            hits += 1
            hit += 1 + _gap(key, hits, log_miss, end)
    return rows.shape[0] + 1


@inline
def _gap(key: Key, counter: int, log_miss: float, end: int) -> int:
    return int(min(math.log(uniform(key, counter)) / log_miss, float(end)))


@leaf
def _gather(labels: Array, values: Array, present: Array, picked: Record, c: int) -> None:
    length = int(picked.length[c])
    rows = picked.rows[c]
    for place in range(lane(), length, lanes()):
        picked.old_labels[c, place] = present[index_of(int(labels[index_of(int(rows[place]))]))]
    for i in range(values.shape[0]):
        for place in range(lane(), length, lanes()):
            picked.values[c, i, place] = values[i, index_of(int(rows[place]))]
    barrier()

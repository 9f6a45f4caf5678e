"""Sums in a fixed order: first within tiles of rows, and then over the tiles."""

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.gpu_joining import Form
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index

SHORTEST_TILE = 64
ROWS_PER_COLUMN = 16  # in a tile of rows, at least, which keeps the tiles' sums about as small as the data


class Tiles(NamedTuple):
    """No tile holds rows of two groups."""

    rows: Tensor  # each one's first row, its end and its group: (tile, 3)
    firsts: Tensor  # each group's first tile, and the end of the last: (group + 1,)


def tile_length(rows: int) -> int:
    """With √rows tiles of √rows each, no thread's loop is long."""
    return max(SHORTEST_TILE, math.isqrt(rows))


@functools.cache
def tiles_of(offsets: tuple[int, ...], device: torch.device, shortest: int = 0) -> Tiles:
    length, rows, firsts = max(shortest, tile_length(offsets[-1])), [], [0]
    for group, (first, last) in enumerate(pairwise(offsets)):
        rows += [(start, min(start + length, last), group) for start in range(first, last, length)]
        firsts.append(len(rows))
    return Tiles(integers(tuple(rows), device).view(-1, 3), integers(tuple(firsts), device))


def tiles_of_rows(offsets: tuple[int, ...], values: Tensor) -> Tiles:
    """The same for every step over these values, (chain, column, row), so that the steps can be joined."""
    return tiles_of(offsets, values.device, ROWS_PER_COLUMN * values.shape[1])


def running_sums(terms: Tensor, axis: int, over_rows: bool = False) -> Tensor:
    if terms.requires_grad or not terms.numel() or not terms.is_floating_point():
        return NotImplemented
    axis, length = axis % terms.dim(), terms.shape[axis]
    lines = terms.reshape(math.prod(terms.shape[:axis]), length, -1)
    step = tile_length(length) if over_rows else length
    grid = len(lines), math.ceil(length / step), lines.shape[2]
    totals, result = lines.new_empty(grid), lines.new_empty(lines.shape)
    if over_rows:
        launch(_tile_totals_kernel, grid, lines, step, totals)
    launch(_running_kernel, grid, lines, step, totals, result)
    return result.view(terms.shape)


def label_sums(terms: Tensor, labels: Tensor, components: int) -> Tensor:
    lines = _by_feature(terms.expand(len(labels), *terms.shape[1:]))
    partial = tile_sums(lines, labels, components, tiles_of((0, labels.shape[1]), labels.device))
    return partial.sum(1).view(len(labels), components, *terms.shape[2:])


def run_sums(terms: Tensor, labels: Tensor, runs: int) -> Tensor:
    lines, labels = _by_feature(terms), labels.expand(len(terms), -1)
    chains, rows, features = lines.shape
    step = tile_length(rows)
    totals, result = lines.new_empty(chains, rows // step, features), lines.new_empty(chains, runs, features)
    launch(_tile_totals_kernel, (chains, math.ceil(rows / step), features), lines, step, totals)
    launch(_runs_kernel, result.shape, lines, labels, step, totals, result)
    return result.view(chains, runs, *terms.shape[2:])


def tile_sums(terms: Tensor, labels: Tensor, components: int, tiles: Tiles) -> Tensor:
    """From (chain, row, feature) to (chain, tile, component, feature)."""
    partial = terms.new_empty(len(terms), len(tiles.rows), components, terms.shape[2])
    set_tile_sums(terms, labels, tiles, partial)
    return partial


def set_tile_sums(terms: Tensor, labels: Tensor, tiles: Tiles, partial: Tensor) -> None:
    grid = len(terms), len(tiles.rows), terms.shape[2]
    launch(_tile_sums_kernel, grid, terms, labels, tiles.rows, partial, form=Form.TILE, spans=tiles.rows)


def _by_feature(terms: Tensor) -> Tensor:
    return terms.reshape(*terms.shape[:2], math.prod(terms.shape[2:]))


def _tile_totals_kernel(line: Index, tile: Index, feature: Index, terms: Array, step: int, totals: Array) -> None:
    if tile < totals.shape[1]:
        total = terms[line, tile * step, feature]
        for index in range(tile * step + 1, min((tile + 1) * step, terms.shape[1])):
            total += terms[line, index, feature]
        totals[line, tile, feature] = total


def _running_kernel(
    line: Index, tile: Index, feature: Index, terms: Array, step: int, totals: Array, result: Array
) -> None:
    """Each tile's sums are added to the earlier ones' as a whole, so that terms of one sign never give a turn."""
    earlier = terms.dtype(0)
    for other in range(tile):
        earlier += totals[line, other, feature]
    total = terms.dtype(0)
    for index in range(tile * step, min((tile + 1) * step, terms.shape[1])):
        total += terms[line, index, feature]
        result[line, index, feature] = earlier + total


def _tile_sums_kernel(
    c: Index, tile: Index, feature: Index, terms: Array, labels: Array, spans: Array, partial: Array
) -> None:
    for k in range(partial.shape[2]):
        partial[c, tile, k, feature] = terms.dtype(0)
    for row in range(spans[tile, 0], spans[tile, 1]):
        own = int(labels[c, row])
        partial[c, tile, own, feature] = partial[c, tile, own, feature] + terms[c, row, feature]


def _runs_kernel(
    c: Index, run: Index, feature: Index, terms: Array, labels: Array, step: int, totals: Array, result: Array
) -> None:
    row = first_at_least(labels[c], run)
    end = first_at_least(labels[c], run + 1)
    total = terms.dtype(0)
    while row < end:
        if row % step == 0 and row + step <= end:
            total += totals[c, row // step, feature]
            row += step
        else:
            total += terms[c, row, feature]
            row += 1
    result[c, run, feature] = total


def first_at_least(ordered: Array, wanted: int) -> int:
    """By bisection. The length, if there is none."""
    low = 0
    high = ordered.shape[0]
    while low < high:
        middle = low + (high - low) // 2
        if int(ordered[middle]) < wanted:
            low = middle + 1
        else:
            high = middle
    return low

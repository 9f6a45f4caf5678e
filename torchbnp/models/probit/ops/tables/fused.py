"""Contingency tables' probabilities and leapfrog steps, with the gradient in closed form.

A *place* is a covariate pattern and a pair of cut-offs. There a component's bivariate normal distribution function is
F(h, k) = Φ(h) Φ(k) + Plackett's integral, where h and k are the two cut-offs in its standard deviations. A cell's
probability is a signed sum of F at four places.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchbnp.models.probit.ops.tables.fused_forces import add_data_force, onto_sticks, set_prior_force
from torchbnp.models.probit.ops.tables.fused_places import BELOW, LINES, set_ends, set_exact_below, set_slopes
from torchbnp.models.probit.ops.tables.reference import NODES, SMALLEST_ROUGH, Pulls, Tables
from torchbnp.ops.primitives.arithmetic.fused import index_of, sum_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.lanes.fused import sum_over_lanes
from torchbnp.ops.runtime.jit import Array, Index, Real, Record, inline, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares


def table_trajectory(
    position: Tensor, momentum: Tensor, root: Tensor, tables: Tables, pulls: Pulls, leaps: int
) -> tuple[Tensor, Tensor]:
    position = copy_of(position)
    momentum = copy_of(momentum)
    in_shares(_travel, position, momentum, root, tables, pulls, leaps, repeats=leaps)
    return position, momentum


def cell_probabilities(position: Tensor, tables: Tables) -> Tensor:
    cells = position.new_empty(*position.shape[:2], tables.corners.shape[1])
    in_shares(_set_cells, position, tables, cells, repeats=NODES)
    return cells


class Travelling(NamedTuple):
    """A trajectory's scratch."""

    weights: Any
    slopes: Any
    scores: Any
    partial: Any
    force: Any


def for_cells(share: Share, tables: Tables) -> Any:
    return share.scratch(LINES, _places(tables))


def for_travelling(share: Share, tables: Tables, components: int, size: int) -> Travelling:
    places = _places(tables)
    return Travelling(
        weights=share.scratch(components),
        slopes=share.scratch(components, LINES, places, dtype=Real),
        scores=share.scratch(places),
        partial=share.scratch(share.lanes, places),
        force=share.scratch(components, size),
    )


def _places(tables: Tables) -> int:
    return tables.design.shape[2] * tables.edges.shape[2]


def _set_cells(share: Share, position: Any, tables: Tables, cells: Any) -> None:
    share.launch(cells_kernel, position, tables, for_cells(share, tables), cells)


def _travel(share: Share, position: Any, momentum: Any, root: Any, tables: Tables, pulls: Pulls, leaps: int) -> None:
    work = for_travelling(share, tables, *position.shape[1:])
    share.launch(trajectory_kernel, position, momentum, root, tables, pulls, leaps, work)


@kernel
def cells_kernel(first: Index, count: int, position: Array, tables: Record, lines: Array, cells: Array) -> None:
    for c in range(first, first + count):
        set_cells(position[c], tables, lines[c % len(lines)], cells[c])


@kernel
def trajectory_kernel(
    first: Index, count: int, position: Array, momentum: Array, root: Array, tables: Record, pulls: Record, leaps: int,
    work: Record,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        travel(position[c], momentum[c], root[c], tables, pulls, c, leaps, work)


@leaf
def set_cells(position: Array, tables: Record, lines: Array, cells: Array) -> None:
    for k in range(position.shape[0]):
        set_ends(position[k], tables.design[0], tables.edges[0], lines)
        set_exact_below(position[k, position.shape[1] - 2], lines)
        barrier()
        for cell in range(lane(), cells.shape[1], lanes()):
            cells[k, cell] = _cell_probability(lines[BELOW], tables.corners[0], tables.signs[0], cell)
        barrier()


@leaf
def travel(
    position: Array, momentum: Array, root: Array, tables: Record, pulls: Record, c: int, leaps: int, work: Record
) -> None:
    components = position.shape[0]
    spare = c % len(work.weights)
    weights = work.weights[spare]
    slopes = work.slopes[spare]
    scores = work.scores[spare]
    force = work.force[spare]
    counts = tables.counts[c % len(tables.counts)]
    steering = pulls.steering[c]
    for leap in range(leaps + 1):
        if lane() == 0:
            _set_weights(position, pulls.a.shape[1], weights)
        for k in range(components):
            if steering[k] > 0.0:
                set_ends(position[k], tables.design[0], tables.edges[0], slopes[k])
                set_slopes(position[k, position.shape[1] - 2], slopes[k])
        barrier()
        _set_scores(slopes, weights, steering, tables.corners[0], tables.signs[0], counts, work.partial[spare], scores)
        for k in range(lane(), components, lanes()):
            set_prior_force(position[k], pulls, c, k, weights[k], force[k])
            if steering[k] > 0.0:
                add_data_force(position[k], tables.design[0], slopes[k], scores, weights[k], force[k])
        onto_sticks(position, weights, pulls.a[c], pulls.b[c], force)
        kick = 0.5 if leap == 0 or leap == leaps else 1.0
        for k in range(lane(), components, lanes()):
            _kick(kick, force[k], root[k], momentum[k])
            if leap < leaps:
                _drift(momentum[k], root[k], position[k])
        barrier()


@inline
def _cell_probability(below: Array, corners: Array, signs: Array, cell: int) -> float:
    total = 0.0
    for corner in range(4):
        total += signs[cell, corner] * below[index_of(int(corners[cell, corner]))]
    return total


@leaf
def _set_weights(position: Array, sticks: int, weights: Array) -> None:
    """From the sticks' logits, which are the positions' last entries."""
    left = 1.0
    for k in range(weights.shape[0]):
        odds = math.exp(min(position[k, position.shape[1] - 1], 300.0))
        weights[k] = max(left * odds / (1.0 + odds) if k < sticks else left, 1e-300)
        left /= 1.0 + odds
    total = sum_of(weights, 0)
    for k in range(weights.shape[0]):
        weights[k] /= total


@leaf
def _set_scores(
    slopes: Array, weights: Array, steering: Array, corners: Array, signs: Array, counts: Array, partial: Array,
    scores: Array,
) -> None:  # fmt: skip
    """The log likelihood's derivative by the mixture's F at each place: Σ ± count / probability, over its cells."""
    mixed = scores  # the mixture's F, until every lane has read it
    for place in range(lane(), mixed.shape[0], lanes()):
        mixed[place] = 0.0
    for k in range(weights.shape[0]):
        for place in range(lane(), mixed.shape[0] if steering[k] > 0.0 else 0, lanes()):
            mixed[place] += weights[k] * float(slopes[k, BELOW, place])
    barrier()
    own = partial[lane()]
    for place in range(own.shape[0]):
        own[place] = 0.0
    for cell in range(lane(), counts.shape[0], lanes()):
        probability = _cell_probability(mixed, corners, signs, cell)
        score = counts[cell] / probability if probability > SMALLEST_ROUGH else 0.0
        for corner in range(4):
            own[index_of(int(corners[cell, corner]))] += signs[cell, corner] * score
    sum_over_lanes(partial, scores)


@inline
def _kick(size: float, force: Array, root: Array, momentum: Array) -> None:
    for i in range(force.shape[0]):
        for j in range(force.shape[0]):
            momentum[j] += size * force[i] * root[i, j]


@inline
def _drift(momentum: Array, root: Array, at: Array) -> None:
    for i in range(at.shape[0]):
        step = 0.0
        for j in range(at.shape[0]):
            step += root[i, j] * momentum[j]
        at[i] += step

"""Contingency tables' probabilities and leapfrog steps, with the gradient in closed form.

A *place* is a covariate pattern and a pair of cut-offs. There a component's bivariate normal distribution function is
F(h, k) = Φ(h) Φ(k) + Plackett's integral, where h and k are the two cut-offs in its standard deviations. A cell's
probability is a signed sum of F at four places.
"""

import math
from typing import Any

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


def _places(tables: Tables) -> int:
    return tables.design.shape[2] * tables.edges.shape[2]


def _set_cells(share: Share, position: Any, tables: Tables, cells: Any) -> None:
    share.launch(cells_kernel, position, tables, share.scratch(position.shape[1], LINES, _places(tables)), cells)


def _travel(share: Share, position: Any, momentum: Any, root: Any, tables: Tables, pulls: Pulls, leaps: int) -> None:
    components = position.shape[1]
    places = _places(tables)
    weights = share.scratch(components)
    slopes = share.scratch(components, LINES, places, dtype=Real)
    scores = share.scratch(places)
    partial = share.scratch(share.lanes, places)
    force = share.scratch(*position.shape[1:])
    share.launch(
        trajectory_kernel, position, momentum, root, tables, pulls, leaps, weights, slopes, scores, partial, force
    )


@kernel
def cells_kernel(first: Index, count: int, position: Array, tables: Record, all_lines: Array, cells: Array) -> None:
    for c in range(first, first + count):
        lines = all_lines[c % len(all_lines)]
        set_ends(position[c], tables.design[0], tables.edges[0], lines)
        for k in range(position.shape[1]):
            set_exact_below(position[c, k, position.shape[2] - 2], lines[k])
        barrier()
        for k in range(position.shape[1]):
            for cell in range(lane(), cells.shape[2], lanes()):
                cells[c, k, cell] = _cell_probability(lines[k, BELOW], tables.corners[0], tables.signs[0], cell)


@kernel
def trajectory_kernel(
    first: Index, count: int, position: Array, momentum: Array, root: Array, tables: Record, pulls: Record, leaps: int,
    all_weights: Array, all_slopes: Array, all_scores: Array, all_partial: Array, all_forces: Array,
) -> None:  # fmt: skip
    components = position.shape[1]
    for c in range(first, first + count):
        spare = c % len(all_weights)
        weights = all_weights[spare]
        slopes = all_slopes[spare]
        scores = all_scores[spare]
        force = all_forces[spare]
        counts = tables.counts[c % len(tables.counts)]
        for leap in range(leaps + 1):
            if lane() == 0:
                _set_weights(position[c], pulls.a.shape[1], weights)
            set_ends(position[c], tables.design[0], tables.edges[0], slopes)
            for k in range(components):
                set_slopes(position[c, k, position.shape[2] - 2], slopes[k])
            _set_scores(slopes, weights, tables.corners[0], tables.signs[0], counts, all_partial[spare], scores)
            for k in range(lane(), components, lanes()):
                set_prior_force(position[c, k], pulls, c, k, weights[k], force[k])
                add_data_force(position[c, k], tables.design[0], slopes[k], scores, weights[k], force[k])
            onto_sticks(position[c], weights, pulls.a[c], pulls.b[c], force)
            kick = 0.5 if leap == 0 or leap == leaps else 1.0
            for k in range(lane(), components, lanes()):
                _kick(kick, force[k], root[c, k], momentum[c, k])
                if leap < leaps:
                    _drift(momentum[c, k], root[c, k], position[c, k])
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
    slopes: Array, weights: Array, corners: Array, signs: Array, counts: Array, partial: Array, scores: Array
) -> None:
    """The log likelihood's derivative by the mixture's F at each place: Σ ± count / probability, over its cells."""
    mixed = scores  # the mixture's F, until every lane has read it
    for place in range(lane(), mixed.shape[0], lanes()):
        mixed[place] = 0.0
    for k in range(weights.shape[0]):
        for place in range(lane(), mixed.shape[0], lanes()):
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

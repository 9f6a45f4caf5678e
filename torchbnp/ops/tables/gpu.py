"""Contingency tables. A block takes one chain through a whole trajectory, with the gradient in closed form."""

import math
from typing import NamedTuple

import warp as wp
from torch import Tensor

from torchbnp.ops.arithmetic.fused import sum_of
from torchbnp.ops.lanes.gpu import barrier, lane, lanes
from torchbnp.ops.normal.gpu import normal_cdf
from torchbnp.ops.runtime.gpu_launch import launch, launch_blocks
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.tables.reference import ANCHOR_SD, FAR, NODES, ROUGH_NODES, SMALLEST_ROUGH, Pulls, Tables, legendre

_PLACES, _SHARES = legendre(ROUGH_NODES)
_FINE_PLACES, _FINE_SHARES = legendre(NODES)
_PEAK = 1 / math.sqrt(2 * math.pi)
BELOW, BY_FIRST, BY_SECOND, BY_ANGLE, FIRST_END, SECOND_END = range(6)


class Work(NamedTuple):
    weights: Tensor  # (chain, component)
    slopes: Tensor  # the distribution function, its derivatives and its arguments: (chain, component, 6, place)
    cell_scores: Tensor  # the log likelihood's derivatives by the mixture's probabilities: (chain, cell)
    scores: Tensor  # and by its distribution function: (chain, place)
    force: Tensor  # as the position, but with the last entry by the log weight


def table_trajectory(
    position: Tensor, momentum: Tensor, root: Tensor, tables: Tables, pulls: Pulls, leaps: int
) -> tuple[Tensor, Tensor]:
    (chains, components, size), places = position.shape, tables.design.shape[2] * tables.edges.shape[2]
    shapes = (components,), (components, 6, places), (tables.corners.shape[1],), (places,), (components, size)
    work, result = Work(*(position.new_empty(chains, *shape) for shape in shapes)), (position.clone(), momentum.clone())
    launch_blocks(_trajectory_kernel, (chains,), *result, root, tables, pulls, leaps, work)
    return result


def cell_probabilities(position: Tensor, tables: Tables) -> Tensor:
    below = position.new_empty(*position.shape[:2], tables.design.shape[2] * tables.edges.shape[2])
    cells = position.new_empty(*position.shape[:2], tables.corners.shape[1])
    launch(_corners_kernel, below.shape, position, tables, below)
    launch(_cells_kernel, cells.shape, below, tables, cells)
    return cells


def _end(at: Array, tables: Record, outcome: int, place: int) -> float:
    pairs = tables.edges.shape[2]
    size = tables.design.shape[3]
    centre = 0.0
    for p in range(size):
        centre += tables.design[0, outcome, place // pairs, p] * at[p]
    return min(max((tables.edges[0, outcome, place % pairs] - centre) * math.exp(-at[size + outcome]), -FAR), FAR)


def _excess(first: float, second: float, angle: float, place: float) -> float:
    """The integrand of Plackett's formula, at a place in [0, 1]."""
    rise = math.exp(angle * place)
    exponent = (1.0 + rise**2) * (first - second) ** 2 + (1.0 + 1.0 / rise**2) * (first + second) ** 2
    return angle / (rise + 1.0 / rise) / math.pi * math.exp(-exponent / 8.0)


def _corners_kernel(c: Index, k: Index, place: Index, position: Array, tables: Record, below: Array) -> None:
    first = _end(position[c, k], tables, 0, place)
    second = _end(position[c, k], tables, 1, place)
    total = normal_cdf(first) * normal_cdf(second)
    for node in range(NODES if max(abs(first), abs(second)) < FAR else 0):
        total += _FINE_SHARES[node] * _excess(first, second, position[c, k, position.shape[2] - 2], _FINE_PLACES[node])
    below[c, k, place] = total


def _cell(below: Array, tables: Record, cell: int) -> float:
    total = 0.0
    for j in range(4):
        total += tables.signs[0, cell, j] * below[int(tables.corners[0, cell, j])]
    return total


def _cells_kernel(c: Index, k: Index, cell: Index, below: Array, tables: Record, cells: Array) -> None:
    cells[c, k, cell] = _cell(below[c, k], tables, cell)


def _trajectory_kernel(
    c: Index, position: Array, momentum: Array, root: Array, tables: Record, pulls: Record,
    leaps: int, work: Record,
) -> None:  # fmt: skip
    at = position[c]
    components = at.shape[0]
    size = at.shape[1]
    places = work.scores.shape[1]
    for leap in range(leaps + 1):
        if lane() == lanes() - 1:
            _set_weights(at, pulls.a.shape[1], work.weights[c])
        for item in range(lane(), components * places, lanes()):
            _set_slopes(at[item // places], tables, item % places, work.slopes[c, item // places])
        barrier()
        for cell in range(lane(), work.cell_scores.shape[1], lanes()):
            work.cell_scores[c, cell] = _cell_score(tables, work, c, cell)
        barrier()
        for place in range(lane(), places, lanes()):
            work.scores[c, place] = _score(tables, work.cell_scores[c], place)
        barrier()
        for item in range(lane(), components * size, lanes()):
            k = item // size
            data = _data_force(at[k], tables, work.slopes[c, k], work.scores[c], item % size)
            prior = _prior_force(at[k], pulls, c, k, work.weights[c, k], item % size)
            work.force[c, k, item % size] = prior + work.weights[c, k] * data
        barrier()
        for item in range(lane(), components * size, lanes()):
            k = item // size
            kick = _stick_force(at, pulls, work, c, k) * root[c, k, size - 1, item % size]
            for i in range(size - 1):
                kick += work.force[c, k, i] * root[c, k, i, item % size]
            share = 0.5 if leap == 0 or leap == leaps else 1.0
            momentum[c, k, item % size] = momentum[c, k, item % size] + share * kick
        barrier()
        for item in range(lane(), components * size if leap < leaps else 0, lanes()):
            k = item // size
            step = 0.0
            for j in range(size):
                step += root[c, k, item % size, j] * momentum[c, k, j]
            at[k, item % size] = at[k, item % size] + step
        barrier()


def _set_weights(at: Array, sticks: int, weights: Array) -> None:
    left = 1.0
    for k in range(at.shape[0]):
        odds = math.exp(min(at[k, at.shape[1] - 1], 300.0))
        weights[k] = max(left * odds / (1.0 + odds) if k < sticks else left, 1e-300)
        left /= 1.0 + odds
    total = sum_of(weights, 0)
    for k in range(at.shape[0]):
        weights[k] = weights[k] / total


def _density(x: float) -> float:
    return _PEAK * math.exp(-0.5 * x**2)


def _set_slopes(at: Array, tables: Record, place: int, slopes: Array) -> None:
    first = _end(at, tables, 0, place)
    second = _end(at, tables, 1, place)
    angle = at[at.shape[0] - 2]
    cosh = math.cosh(angle)
    sinh = math.sinh(angle)
    below = normal_cdf(first) * normal_cdf(second)
    for node in range(ROUGH_NODES if max(abs(first), abs(second)) < FAR else 0):
        below += _SHARES[node] * _excess(first, second, angle, _PLACES[node])
    slopes[BELOW, place] = below
    slopes[BY_FIRST, place] = _density(first) * normal_cdf(second * cosh - first * sinh)
    slopes[BY_SECOND, place] = _density(second) * normal_cdf(first * cosh - second * sinh)
    slopes[BY_ANGLE, place] = _density(first) * _density(second * cosh - first * sinh) / cosh
    slopes[FIRST_END, place] = first
    slopes[SECOND_END, place] = second


def _cell_score(tables: Record, work: Record, c: int, cell: int) -> float:
    probability = 0.0
    for k in range(work.weights.shape[1]):
        probability += work.weights[c, k] * _cell(work.slopes[c, k, BELOW], tables, cell)
    return tables.counts[c % tables.counts.shape[0], cell] / probability if probability > SMALLEST_ROUGH else 0.0


def _score(tables: Record, cell_scores: Array, place: int) -> float:
    total = 0.0
    for cell in range(cell_scores.shape[0]):
        for j in range(4):
            if int(tables.corners[0, cell, j]) == place:
                total += tables.signs[0, cell, j] * cell_scores[cell]
    return total


def _data_force(at: Array, tables: Record, slopes: Array, scores: Array, entry: int) -> float:
    """For a unit of the component's weight."""
    size = tables.design.shape[3]
    pairs = tables.edges.shape[2]
    total = 0.0
    if entry < size:
        for outcome in range(2):
            for pattern in range(tables.design.shape[2]):
                scaled = tables.design[0, outcome, pattern, entry] * math.exp(-at[size + outcome])
                for place in range(pattern * pairs, (pattern + int(scaled != 0.0)) * pairs):
                    total -= scaled * scores[place] * slopes[BY_FIRST + outcome, place]
    elif entry < size + 2:
        for place in range(scores.shape[0]):
            total -= scores[place] * slopes[BY_FIRST + entry - size, place] * slopes[FIRST_END + entry - size, place]
    else:
        for place in range(scores.shape[0]):
            total += scores[place] * slopes[BY_ANGLE if entry == size + 2 else BELOW, place]
    return total


def _prior_force(at: Array, pulls: Record, c: int, k: int, weight: float, entry: int) -> float:
    size = pulls.mean.shape[1]
    if entry < size:
        total = 0.0
        for j in range(size):
            total -= pulls.precision[c, entry, j] * (at[j] - pulls.mean[c, j])
        return total
    if entry == size + 3:
        return (pulls.anchors[c, k, 2] - math.log(weight)) / ANCHOR_SD**2
    first = math.exp(-at[size])
    second = math.exp(-at[size + 1])
    cosh = math.cosh(at[size + 2])
    sinh = math.sinh(at[size + 2])
    own = wp.vec2d(pulls.scale[c, 0, 0] * first**2, pulls.scale[c, 1, 1] * second**2)
    cross = pulls.scale[c, 0, 1] * first * second
    if entry == size + 2:
        return (pulls.df[0] + 1.0) * sinh / cosh - (own[0] + own[1]) * cosh * sinh + cross * (cosh**2 + sinh**2)
    anchoring = (pulls.anchors[c, k, entry - size] - at[entry]) / ANCHOR_SD**2
    return (own[entry - size] * cosh - cross * sinh) * cosh - pulls.df[0] + anchoring


def _stick_force(at: Array, pulls: Record, work: Record, c: int, k: int) -> float:
    """By stick k's logit, from the forces by the log weights."""
    if k >= pulls.a.shape[1]:
        return 0.0
    last = at.shape[1] - 1
    total = 0.0
    for j in range(at.shape[0]):
        total += work.force[c, j, last]
    later = 0.0
    for j in range(k + 1, at.shape[0]):
        later += work.force[c, j, last] - total * work.weights[c, j]
    own = work.force[c, k, last] - total * work.weights[c, k]
    taken = 1.0 / (1.0 + math.exp(-at[k, last]))
    return (pulls.a[c, k] + own) * (1.0 - taken) - (pulls.b[c, k] + later) * taken

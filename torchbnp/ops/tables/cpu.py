"""Leapfrog steps on contingency tables, with the gradient in closed form and the corners in single precision."""

import math

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.ops.arithmetic.single import LOG2_E, exp2, tail
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import Array, Arrays, inline, kernel, serial, vectorise
from torchbnp.ops.tables.reference import ANCHOR_SD, FAR, NODES, ROUGH_NODES, SMALLEST_ROUGH, Pulls, Tables, legendre

_PLACES, _SHARES = legendre(ROUGH_NODES)
_FINE_PLACES, _FINE_SHARES = legendre(NODES)
_PEAK = 1 / math.sqrt(2 * math.pi)


def table_trajectory(
    position: Tensor, momentum: Tensor, root: Tensor, tables: Tables, pulls: Pulls, leaps: int
) -> tuple[Tensor, Tensor]:
    result = copy(position), copy(momentum)
    launch(_trajectory_kernel, *result, root, tables, pulls, leaps, repeats=leaps)
    return result


def cell_probabilities(position: Tensor, tables: Tables) -> Tensor:
    result = empty(*position.shape[:2], tables.corners.shape[1])
    launch(_cells_kernel, position, tables, result, repeats=NODES)
    return result


@kernel
def _cells_kernel(position: Array, tables: Arrays, cells: Array) -> None:
    design, edges, corners, signs, _ = tables
    places = design.shape[2] * edges.shape[2]
    ends, below, rule = np.empty((2, places)), np.empty(places), np.empty((3, NODES))
    for c, k in np.ndindex(position.shape[:2]):
        _set_ends(position[c, k], design[0], edges[0], ends)
        angle = position[c, k, -2]
        for node in range(NODES):
            rise = math.exp(angle * _FINE_PLACES[node])
            rule[0, node] = angle * _FINE_SHARES[node] / (rise + 1 / rise) / math.pi
            rule[1, node], rule[2, node] = (1 + rise**2) / 8, (1 + 1 / rise**2) / 8
        for i in range(places):
            first, second = ends[0, i], ends[1, i]
            total = math.erfc(-first / math.sqrt(2)) * math.erfc(-second / math.sqrt(2)) / 4
            for node in range(NODES if max(abs(first), abs(second)) < FAR else 0):
                total += rule[0, node] * math.exp(
                    -rule[1, node] * (first - second) ** 2 - rule[2, node] * (first + second) ** 2
                )
            below[i] = total
        for cell in range(cells.shape[2]):
            cells[c, k, cell] = 0.0
            for j in range(4):
                cells[c, k, cell] += signs[0, cell, j] * below[corners[0, cell, j]]


@kernel
def _trajectory_kernel(
    position: Array, momentum: Array, root: Array, tables: Arrays, pulls: Arrays, leaps: int
) -> None:
    design, edges, corners, signs, counts = tables
    mean, precision, scale, df, a, b, anchors = pulls
    _, components, size = position.shape
    places = design.shape[2] * edges.shape[2]
    ends, slopes = np.empty((components, 2, places), float32), np.empty((components, 4, places), float32)
    force, weights, scores = np.empty((components, size)), np.empty(components), np.empty(places)
    for c in range(len(position)):
        at, speed = position[c], momentum[c]
        for leap in range(leaps + 1):
            _set_weights(at, a.shape[1], weights)
            for k in range(components):
                _set_ends(at[k], design[0], edges[0], ends[k])
                _set_slopes(ends[k, 0], ends[k, 1], at[k, size - 2], slopes[k])
            _set_scores(slopes, weights, corners[0], signs[0], counts[c % len(counts)], scores)
            for k in range(components):
                _prior_force(at[k], mean[c], precision[c], scale[c], df[0], anchors[c, k], weights[k], force[k])
                _add_data_force(at[k], design[0], ends[k], slopes[k], scores, weights[k], force[k])
            _onto_sticks(at, weights, a[c], b[c], force)
            share = 0.5 if leap in (0, leaps) else 1.0
            for k in range(components):
                for i in range(size):
                    for j in range(size):
                        speed[k, j] += share * force[k, i] * root[c, k, i, j]
                for j in range(size if leap < leaps else 0):
                    for i in range(size):
                        at[k, i] += root[c, k, i, j] * speed[k, j]


@inline
def _set_weights(at: Array, sticks: int, weights: Array) -> None:
    left, total = 1.0, 0.0
    for k in range(len(at)):
        odds = math.exp(min(at[k, -1], 300.0))
        weights[k] = max(left * odds / (1 + odds) if k < sticks else left, 1e-300)
        left, total = left / (1 + odds), total + weights[k]
    for k in range(len(at)):
        weights[k] /= total


@inline
def _set_ends(at: Array, design: Array, edges: Array, ends: Array) -> None:
    _, patterns, size = design.shape
    pairs = edges.shape[1]
    for outcome in range(2):
        inverse = math.exp(-at[size + outcome])
        for pattern in range(patterns):
            centre = 0.0
            for p in range(size):
                centre += design[outcome, pattern, p] * at[p]
            row = ends[outcome, pattern * pairs :]
            for pair in range(pairs):
                row[pair] = min(max((edges[outcome, pair] - centre) * inverse, -FAR), FAR)


@inline
def _cdf(x: float32) -> float32:
    return tail(x) if x < float32(0) else float32(1) - tail(x)


@serial
def _set_slopes(h: Array, k: Array, angle: float, slopes: Array) -> None:
    """The distribution function, and its derivatives by h, k and the angle."""
    vectorise()
    cosh, sinh, half = float32(math.cosh(angle)), float32(math.sinh(angle)), float32(-0.5 * LOG2_E)
    below, by_h, by_k, by_angle = slopes[0], slopes[1], slopes[2], slopes[3]
    for i in range(len(h)):
        given_h, given_k = k[i] * cosh - h[i] * sinh, h[i] * cosh - k[i] * sinh
        at_h = exp2(half * h[i] * h[i]) * float32(_PEAK)
        below[i] = _cdf(h[i]) * _cdf(k[i])
        by_h[i] = at_h * _cdf(given_h)
        by_k[i] = exp2(half * k[i] * k[i]) * float32(_PEAK) * _cdf(given_k)
        by_angle[i] = at_h * exp2(half * given_h * given_h) * float32(_PEAK) / cosh
    for node in range(ROUGH_NODES):
        rise = math.exp(angle * _PLACES[node])
        share = float32(angle * _SHARES[node] / (rise + 1 / rise) / math.pi)
        apart, along = float32(-LOG2_E / 8 * (1 + rise**2)), float32(-LOG2_E / 8 * (1 + 1 / rise**2))
        for i in range(len(h)):
            gap, total = h[i] - k[i], h[i] + k[i]
            below[i] += share * exp2(apart * gap * gap + along * total * total)


@serial
def _set_scores(slopes: Array, weights: Array, corners: Array, signs: Array, counts: Array, scores: Array) -> None:
    """The log likelihood's derivative by the mixture's distribution function at each corner."""
    mixed = np.zeros(len(scores))
    for k in range(len(weights)):
        for i in range(len(scores)):
            mixed[i] += weights[k] * slopes[k, 0, i]
    scores[:] = 0
    for cell in range(len(counts)):
        probability = 0.0
        for j in range(4):
            probability += signs[cell, j] * mixed[corners[cell, j]]
        score = counts[cell] / probability if probability > SMALLEST_ROUGH else 0.0
        for j in range(4):
            scores[corners[cell, j]] += signs[cell, j] * score


@inline
def _prior_force(
    at: Array, mean: Array, precision: Array, scale: Array, df: float, anchors: Array, weight: float, force: Array
) -> None:
    """The last entry is by the log weight, until `_onto_sticks`."""
    size = len(mean)
    for i in range(size):
        force[i] = 0.0
        for j in range(size):
            force[i] -= precision[i, j] * (at[j] - mean[j])
    first, second, angle = math.exp(-at[size]), math.exp(-at[size + 1]), at[size + 2]
    cosh, sinh = math.cosh(angle), math.sinh(angle)
    own, cross = (scale[0, 0] * first**2, scale[1, 1] * second**2), scale[0, 1] * first * second
    for j in range(2):
        force[size + j] = (own[j] * cosh - cross * sinh) * cosh - df + (anchors[j] - at[size + j]) / ANCHOR_SD**2
    force[size + 2] = (df + 1) * sinh / cosh - (own[0] + own[1]) * cosh * sinh + cross * (cosh**2 + sinh**2)
    force[size + 3] = (anchors[2] - math.log(weight)) / ANCHOR_SD**2


@inline
def _add_data_force(
    at: Array, design: Array, ends: Array, slopes: Array, scores: Array, weight: float, force: Array
) -> None:
    _, patterns, size = design.shape
    pairs, first, second = len(scores) // patterns, weight * math.exp(-at[size]), weight * math.exp(-at[size + 1])
    wide_h = wide_k = angle = mass = 0.0
    for pattern in range(patterns):
        by_h = by_k = 0.0
        for i in range(np.uint64(pattern * pairs), np.uint64((pattern + 1) * pairs)):
            along_h, along_k = scores[i] * slopes[1, i], scores[i] * slopes[2, i]
            by_h, by_k = by_h + along_h, by_k + along_k
            wide_h, wide_k = wide_h - along_h * ends[0, i], wide_k - along_k * ends[1, i]
            angle, mass = angle + scores[i] * slopes[3, i], mass + scores[i] * slopes[0, i]
        for p in range(size):
            force[p] -= by_h * first * design[0, pattern, p] + by_k * second * design[1, pattern, p]
    for j, total in enumerate((wide_h, wide_k, angle, mass)):
        force[size + j] += weight * total


@inline
def _onto_sticks(at: Array, weights: Array, a: Array, b: Array, force: Array) -> None:
    total, later = 0.0, 0.0
    for k in range(len(at)):
        total += force[k, -1]
    for k in range(len(at) - 1, -1, -1):
        own, taken = force[k, -1] - total * weights[k], 1 / (1 + math.exp(-at[k, -1]))
        force[k, -1] = (a[k] + own) * (1 - taken) - (b[k] + later) * taken if k < len(a) else 0.0
        later += own

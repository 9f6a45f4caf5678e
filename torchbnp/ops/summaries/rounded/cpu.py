"""Fused regression on an interval, over tiles of cells, with as many nodes as each component's widest cell needs."""

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.single import LOG2_E, exp2
from torchbnp.ops.runtime.jit import TILE, Array, kernel, larger, leaf, new_tile, vectorise
from torchbnp.ops.runtime.shares import empty, launch_on_host
from torchbnp.ops.summaries.conditionals.cpu import (
    HEADROOM,
    LARGEST,
    WEIGHT,
    add_component,
    clear_sums,
    condition_tile,
    factorise_components,
    store_sums,
    tiled,
)
from torchbnp.ops.summaries.conditionals.reference import Regression
from torchbnp.ops.summaries.rounded.reference import REACH

NEGLIGIBLE = -30  # log₂ of the share of a cell's largest density below which a component is skipped
# The standard deviations that Gauss–Legendre rules of two and four nodes span; fewer in a tail, which is steep.
SHORT_PANEL, PANEL = 0.25, 2.0
_RULES = np.concatenate([np.polynomial.legendre.leggauss(nodes) for nodes in (2, 4)], 1)
PLACES, WEIGHTS = (_RULES[0] + 1) / 2, _RULES[1] / 2

# The rows of a tile's table for the component in hand. START and WIDTH are in its standard deviations, from NEAREST.
NEAREST, START, WIDTH, NODE_CENTRE = range(4)


def regress_between(
    log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor, bounds: Tensor, edges: Tensor
) -> Regression:
    shape = (len(log_weights), len(points))
    result = Regression(empty(*shape), empty(*shape), empty(*shape, len(edges) - 1))
    cells = tiled(points), tiled(bounds)
    launch_on_host(between_kernel, log_weights, means, covariances, *cells, edges[1:-1].float().numpy(), *result)
    return result


@kernel
def between_kernel(
    log_weights: Array, means: Array, covariances: Array, tiles: Array, bounds: Array, cuts: Array,
    log_density: Array, mean: Array, probabilities: Array,
) -> None:  # fmt: skip
    vectorise()
    mixtures, components, size = means.shape
    known = size - 2
    factors, peaks = np.empty((components, size, size)), np.empty(components)
    whitened, work, masses = new_tile(size, float32), new_tile(6, float32), new_tile(len(cuts) + 1, float32)
    table, centres = new_tile(components, float32), new_tile(components, float32)
    last_centres, window = new_tile(components, float32), new_tile(4, float32)
    for m in range(mixtures):
        factorise_components(log_weights[m], means[m], covariances[m], known, factors, peaks)
        for index in range(len(tiles)):
            condition_tile(tiles[index], peaks, means[m], factors, known + 1, whitened, table, last_centres, work)
            condition_tile(tiles[index], peaks, means[m], factors, known, whitened, table, centres, work)
            _lower_to_intervals(bounds[index], centres, factors, table, work)
            clear_sums(work, masses)
            for k in range(components):
                span = _find_window(bounds[index], centres[k], factors[k, known, known], table[k], work, window)
                panels = int(np.ceil(span / PANEL))
                for panel in range(panels):
                    for node in range(0, 2) if span < SHORT_PANEL else range(2, 6):
                        place, weight = (panel + PLACES[node]) / panels, WEIGHTS[node] / panels
                        _at_node(place, weight, table[k], last_centres[k], factors[k, -1, known], window, work)
                        add_component(window[NODE_CENTRE], float32(factors[k, -1, -1]), cuts, work, masses)
            store_sums(work, masses, index, log_density[m], mean[m], probabilities[m])


@leaf
def _lower_to_intervals(bounds: Array, centres: Array, factors: Array, table: Array, work: Array) -> None:
    """Make each entry of the table the component's largest density within the cell's interval."""
    vectorise()
    for r in range(TILE):
        work[LARGEST, r] = -np.inf
    for k in range(len(table)):
        inverse_scale = float32(factors[k, -2, -2])
        for r in range(TILE):
            gap = larger(larger(bounds[0, r] - centres[k, r], centres[k, r] - bounds[1, r]), float32(0)) * inverse_scale
            table[k, r] -= float32(0.5 * LOG2_E) * gap * gap
            work[LARGEST, r] = larger(table[k, r], work[LARGEST, r])


@leaf
def _find_window(
    bounds: Array, centres: Array, inverse_scale: float, table: Array, work: Array, window: Array
) -> float:
    """The part of each interval that holds the component's mass. Returns the widest span: 0 if it is slight."""
    vectorise()
    for r in range(TILE):
        lower = (bounds[0, r] - centres[r]) * float32(inverse_scale)
        upper = (bounds[1, r] - centres[r]) * float32(inverse_scale)
        nearest = -larger(-larger(lower, float32(0)), -upper)
        reach = float32(REACH) / (np.sqrt(nearest * nearest + float32(REACH)) + abs(nearest))
        start = larger(lower - nearest, -reach)
        width = -larger(nearest - upper, -reach) - start
        window[NEAREST, r], window[START, r], window[WIDTH, r] = nearest, start, width
        span = width * larger(float32(1), float32(0.5) * abs(nearest))
        window[NODE_CENTRE, r] = span if table[r] - work[LARGEST, r] > float32(NEGLIGIBLE) else float32(0)
    widest = float32(0)
    for r in range(TILE):
        widest = larger(window[NODE_CENTRE, r], widest)
    return float(widest)


@leaf
def _at_node(
    place: float, weight: float, table: Array, last_centres: Array, slope: float, window: Array, work: Array
) -> None:
    """The weight, and the last column's mean, at this share of the way through each window."""
    vectorise()
    factor = float32(weight * 2.0**HEADROOM / np.sqrt(2 * np.pi))
    for r in range(TILE):
        step = window[START, r] + float32(place) * window[WIDTH, r]
        fall = float32(LOG2_E) * step * (window[NEAREST, r] + float32(0.5) * step)
        work[WEIGHT, r] = exp2(table[r] - work[LARGEST, r] - fall) * window[WIDTH, r] * factor
        window[NODE_CENTRE, r] = last_centres[r] + float32(slope) * (window[NEAREST, r] + step)

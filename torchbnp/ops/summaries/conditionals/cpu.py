"""Fused regression curves, over tiles of points. The dimension is left dynamic, so that this compiles only once."""

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.single import LOG2_E, exp2, tail
from torchbnp.ops.primitives.matrices.fused import factorise
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.runtime.jit import TILE, Array, kernel, larger, leaf, new_tile, vectorise
from torchbnp.ops.runtime.shares import empty, launch_on_host
from torchbnp.ops.summaries.conditionals.reference import Regression

NEGLIGIBLE = -60  # log₂ of the share of a point's density below which a component is skipped
HEADROOM = 60  # weights are scaled by this power of 2, so that no weight × tail is a slow subnormal number

# The rows of a tile's scratch table.
LARGEST, TOTAL, MEAN, WEIGHT, BELOW, ABOVE = range(6)


def regress(log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor, edges: Tensor) -> Regression:
    shape = (len(log_weights), len(points))
    result = Regression(empty(*shape), empty(*shape), empty(*shape, len(edges) - 1))
    cuts = edges[1:-1].float().numpy()
    launch_on_host(regression_kernel, log_weights, means, covariances, tiled(points), cuts, *result)
    return result


def tiled(points: Tensor) -> Array:
    """From (point, column) to (tile, column, TILE), padded with the last point."""
    padded = points.numpy()[np.arange(len(points) + -len(points) % TILE).clip(max=len(points) - 1)]
    return np.ascontiguousarray(padded.reshape(len(padded) // TILE, TILE, points.shape[1]).swapaxes(1, 2), float32)


@kernel
def regression_kernel(
    log_weights: Array, means: Array, covariances: Array, tiles: Array, cuts: Array,
    log_density: Array, mean: Array, probabilities: Array,
) -> None:  # fmt: skip
    vectorise()
    mixtures, components, size = means.shape
    factors, peaks = np.empty((components, size, size)), np.empty(components)
    whitened, work, masses = new_tile(size, float32), new_tile(6, float32), new_tile(len(cuts) + 1, float32)
    table, centres = new_tile(components, float32), new_tile(components, float32)
    for m in range(mixtures):
        factorise_components(log_weights[m], means[m], covariances[m], size - 1, factors, peaks)
        for index in range(len(tiles)):
            condition_tile(tiles[index], peaks, means[m], factors, size - 1, whitened, table, centres, work)
            _average(table, centres, factors, cuts, work, masses)
            store_sums(work, masses, index, log_density[m], mean[m], probabilities[m])


@leaf
def factorise_components(
    log_weights: Array, means: Array, covariances: Array, known: int, factors: Array, peaks: Array
) -> None:
    """Each component's `factorise`, and the log of its weight × the peak density of the first `known` columns."""
    components, size = means.shape
    for k in range(components):
        for i in range(size):
            for j in range(size):
                factors[k, i, j] = covariances[k, i, j]
        factorise(factors[k], size)
        inverse_volume = 1.0
        for i in range(known):
            inverse_volume *= factors[k, i, i]
        peaks[k] = log_weights[k] + np.log(inverse_volume) - known * LOG_ROOT_TWO_PI


@leaf
def store_sums(work: Array, masses: Array, tile: int, log_density: Array, mean: Array, probabilities: Array) -> None:
    for r in range(min(TILE, len(mean) - tile * TILE)):
        point, total = tile * TILE + r, 0.0
        log_density[point] = work[LARGEST, r] / LOG2_E + np.log(work[TOTAL, r] / 2.0**HEADROOM)
        mean[point] = work[MEAN, r] / work[TOTAL, r]
        for level in range(len(masses)):
            total += masses[level, r]
        for level in range(len(masses)):
            probabilities[point, level] = masses[level, r] / total


@leaf
def condition_tile(
    tile: Array, peaks: Array, means: Array, factors: Array, target: int, whitened: Array, table: Array,
    centres: Array, work: Array,
) -> None:  # fmt: skip
    """Each component's log₂ of weight × density, and its conditional mean of `target`, by forward substitution."""
    vectorise()
    known = len(tile)
    for r in range(TILE):
        work[LARGEST, r] = -np.inf
    for k in range(len(peaks)):
        peak, centre = float32(peaks[k] * LOG2_E), float32(means[k, target])
        for r in range(TILE):
            table[k, r], centres[k, r] = peak, centre
        for i in range(known):
            for r in range(TILE):
                work[WEIGHT, r] = tile[i, r] - float32(means[k, i])
            for j in range(i):
                for r in range(TILE):
                    work[WEIGHT, r] -= float32(factors[k, i, j]) * whitened[j, r]
            for r in range(TILE):
                value = work[WEIGHT, r] * float32(factors[k, i, i])
                whitened[i, r] = value
                table[k, r] -= float32(0.5 * LOG2_E) * value * value
                centres[k, r] += float32(factors[k, target, i]) * value
        for r in range(TILE):
            work[LARGEST, r] = larger(table[k, r], work[LARGEST, r])


@leaf
def _average(table: Array, centres: Array, factors: Array, cuts: Array, work: Array, masses: Array) -> None:
    """Sum the weights, means and masses."""
    vectorise()
    clear_sums(work, masses)
    for k in range(len(table)):
        matters = False
        for r in range(TILE):
            matters |= table[k, r] - work[LARGEST, r] > float32(NEGLIGIBLE)
        if not matters:
            continue
        for r in range(TILE):
            work[WEIGHT, r] = exp2(table[k, r] - work[LARGEST, r]) * float32(2.0**HEADROOM)
        add_component(centres[k], float32(factors[k, -1, -1]), cuts, work, masses)


@leaf
def clear_sums(work: Array, masses: Array) -> None:
    vectorise()
    for r in range(TILE):
        work[TOTAL, r], work[MEAN, r] = 0.0, 0.0
    for level in range(len(masses)):
        for r in range(TILE):
            masses[level, r] = 0.0


@leaf
def add_component(centres: Array, inverse_scale: float32, cuts: Array, work: Array, masses: Array) -> None:
    """Add a normal with these means, and the weights in `work`, to the sums."""
    vectorise()
    for r in range(TILE):
        work[BELOW, r], work[ABOVE, r] = 0.0, 1.0
        work[TOTAL, r] += work[WEIGHT, r]
        work[MEAN, r] += work[WEIGHT, r] * centres[r]
    for level in range(len(cuts)):
        _add_masses(cuts[level], centres, inverse_scale, work, masses[level])
    for r in range(TILE):
        masses[len(cuts), r] += work[WEIGHT, r] * work[ABOVE, r]


@leaf
def _add_masses(cut: float32, centres: Array, inverse_scale: float32, work: Array, masses: Array) -> None:
    """Add the weighted mass between the last cut and this one, from the tail that keeps its precision."""
    vectorise()
    for r in range(TILE):
        distance = (cut - centres[r]) * inverse_scale
        small = tail(distance)
        large = float32(1) - small
        from_left, from_right = small - work[BELOW, r], work[ABOVE, r] - small
        left = distance < float32(0)
        mass = from_left if left else from_right
        masses[r] += work[WEIGHT, r] * max(mass, float32(0))
        work[BELOW, r] = small if left else large
        work[ABOVE, r] = large if left else small

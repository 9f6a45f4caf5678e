"""Fused regression curves, over tiles of points. The dimension is left dynamic, so that this compiles only once."""

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.ops.conditionals import Regression
from torchbnp.ops.cpu.jit import TILE, Array, kernel, leaf, new_tile, vectorise
from torchbnp.ops.cpu.launch import empty, launch
from torchbnp.ops.cpu.linalg import cholesky
from torchbnp.ops.cpu.single import LOG2_E, exp2, tail
from torchbnp.ops.normal import LOG_ROOT_TWO_PI

NEGLIGIBLE = -60  # log₂ of the share of a point's density below which a component is skipped
HEADROOM = 60  # weights are scaled by this power of 2, so that no weight × tail is a slow subnormal number

# The rows of a tile's scratch table. The weighted masses of the intervals follow from MASSES on.
LARGEST, TOTAL, MEAN, WEIGHT, BELOW, ABOVE, MASSES = range(7)


def regress(log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor, edges: Tensor) -> Regression:
    shape = (len(log_weights), len(points))
    result = Regression(empty(*shape), empty(*shape), empty(*shape, len(edges) - 1))
    padded = np.pad(points.numpy(), ((0, -len(points) % TILE), (0, 0)), "edge")
    tiles = np.ascontiguousarray(padded.reshape(len(padded) // TILE, TILE, points.shape[1]).swapaxes(1, 2), float32)
    launch(regression_kernel, log_weights, means, covariances, tiles, edges[1:-1].float().numpy(), *result)
    return result


@kernel
def regression_kernel(
    log_weights: Array, means: Array, covariances: Array, tiles: Array, cuts: Array,
    log_density: Array, mean: Array, probabilities: Array,
) -> None:  # fmt: skip
    mixtures, components, size = means.shape
    factors, peaks = np.empty((components, size, size)), np.empty(components)
    whitened, work = new_tile(size, float32), new_tile(MASSES + len(cuts) + 1, float32)
    table, centres = new_tile(components, float32), new_tile(components, float32)
    for m in range(mixtures):
        for k in range(components):
            for i in range(size):
                for j in range(size):
                    factors[k, i, j] = covariances[m, k, i, j]
            cholesky(factors[k], means[m, k])
            inverse_volume = 1.0
            for i in range(size - 1):
                inverse_volume *= factors[k, i, i]
            peaks[k] = log_weights[m, k] + np.log(inverse_volume) - (size - 1) * LOG_ROOT_TWO_PI
        for index in range(len(tiles)):
            _condition(tiles[index], peaks, means[m], factors, whitened, table, centres, work)
            _average(table, centres, factors, cuts, work)
            for r in range(min(TILE, mean.shape[1] - index * TILE)):
                point, total = index * TILE + r, 0.0
                log_density[m, point] = work[LARGEST, r] / LOG2_E + np.log(work[TOTAL, r] / 2.0**HEADROOM)
                mean[m, point] = work[MEAN, r] / work[TOTAL, r]
                for level in range(len(cuts) + 1):
                    total += work[MASSES + level, r]
                for level in range(len(cuts) + 1):
                    probabilities[m, point, level] = work[MASSES + level, r] / total


@leaf
def _condition(
    tile: Array, peaks: Array, means: Array, factors: Array, whitened: Array, table: Array, centres: Array, work: Array
) -> None:
    """Each component's log₂ of weight × density, and its conditional mean, by forward substitution."""
    vectorise()
    known = len(tile)
    for r in range(TILE):
        work[LARGEST, r] = -np.inf
    for k in range(len(peaks)):
        for r in range(TILE):
            table[k, r], centres[k, r] = peaks[k] * LOG2_E, means[k, known]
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
                centres[k, r] += float32(factors[k, known, i]) * value
        for r in range(TILE):
            work[LARGEST, r] = table[k, r] if table[k, r] > work[LARGEST, r] else work[LARGEST, r]


@leaf
def _average(table: Array, centres: Array, factors: Array, cuts: Array, work: Array) -> None:
    """Sum the weights, means and masses. Each mass comes from the tail that keeps its precision."""
    vectorise()
    for row in range(TOTAL, len(work)):
        for r in range(TILE):
            work[row, r] = 0.0
    for k in range(len(table)):
        matters = False
        for r in range(TILE):
            matters |= table[k, r] - work[LARGEST, r] > float32(NEGLIGIBLE)
        if not matters:
            continue
        for r in range(TILE):
            weight = exp2(table[k, r] - work[LARGEST, r]) * float32(2.0**HEADROOM)
            work[WEIGHT, r], work[BELOW, r], work[ABOVE, r] = weight, 0.0, 1.0
            work[TOTAL, r] += weight
            work[MEAN, r] += weight * centres[k, r]
        inverse_scale = float32(factors[k, -1, -1])
        for level in range(len(cuts)):
            masses = work[MASSES + level]
            for r in range(TILE):
                distance = (cuts[level] - centres[k, r]) * inverse_scale
                small = tail(distance)
                below = small if distance < float32(0) else float32(1) - small
                above = float32(1) - small if distance < float32(0) else small
                mass = below - work[BELOW, r] if distance < float32(0) else work[ABOVE, r] - above
                masses[r] += work[WEIGHT, r] * (mass if mass > float32(0) else float32(0))
                work[BELOW, r], work[ABOVE, r] = below, above
        masses = work[MASSES + len(cuts)]
        for r in range(TILE):
            masses[r] += work[WEIGHT, r] * work[ABOVE, r]

"""A mixture's last column given the others, with a thread for each mixture and point."""

import math

import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.gpu import normal_mass
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Record, Vector
from torchbnp.ops.summaries.conditionals.reference import Regression


def regress(log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor, edges: Tensor) -> Regression:
    result, factors = empty_regression(means, points, edges), torch.linalg.cholesky_ex(covariances).L
    launch(
        _regression_kernel, result.mean.shape, log_weights, means, factors, points, edges, result, size=means.shape[2]
    )
    return result


def empty_regression(means: Tensor, points: Tensor, edges: Tensor) -> Regression:
    """Of no components, for `include` to add to."""
    shape = len(means), len(points)
    return Regression(means.new_full(shape, -math.inf), means.new_zeros(shape), means.new_zeros(*shape, len(edges) - 1))


def conditioned(mean: Array, factor: Array, point: Array) -> tuple[float, Vector]:
    """The log density of the leading columns at the point, and the later columns' means there."""
    centres = Vector()
    for i in range(SIZE):
        centres[i] = mean[i]
    log_density = 0.0
    for j in range(point.shape[0]):
        whitened = (point[j] - centres[j]) / factor[j, j]
        log_density -= 0.5 * whitened**2 + math.log(factor[j, j]) + LOG_ROOT_TWO_PI
        for i in range(j + 1, SIZE):
            centres[i] = centres[i] + factor[i, j] * whitened
    return log_density, centres


def include(result: Record, m: int, p: int, log_mass: float, centre: float, scale: float, edges: Array) -> None:
    """Add a normal to the running averages."""
    if log_mass == -math.inf:
        return
    largest = max(result.log_density[m, p], log_mass)
    old = math.exp(result.log_density[m, p] - largest)
    new = math.exp(log_mass - largest)
    result.log_density[m, p] = largest + math.log(old + new)
    result.mean[m, p] = (old * result.mean[m, p] + new * centre) / (old + new)
    for e in range(edges.shape[0] - 1):
        mass = normal_mass((edges[e] - centre) / scale, (edges[e + 1] - centre) / scale)
        result.probabilities[m, p, e] = (old * result.probabilities[m, p, e] + new * mass) / (old + new)


def _regression_kernel(
    m: Index, p: Index, log_weights: Array, means: Array, factors: Array, points: Array, edges: Array, result: Record
) -> None:
    for k in range(log_weights.shape[1]):
        log_density, centres = conditioned(means[m, k], factors[m, k], points[p])
        scale = factors[m, k, SIZE - 1, SIZE - 1]
        include(result, m, p, log_weights[m, k] + log_density, centres[SIZE - 1], scale, edges)

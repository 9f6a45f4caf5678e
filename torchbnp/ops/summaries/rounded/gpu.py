"""`regress_between`, with a thread for each mixture and cell."""

import math

import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.gpu import log_normal_mass
from torchbnp.ops.primitives.quadrature import legendre
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index
from torchbnp.ops.summaries.conditionals.gpu import conditioned, empty_regression, include
from torchbnp.ops.summaries.conditionals.reference import Regression
from torchbnp.ops.summaries.rounded.reference import NODES, REACH

_PLACES, _SHARES = legendre(NODES)


def regress_between(
    log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor, bounds: Tensor, edges: Tensor
) -> Regression:
    result, factors = empty_regression(means, points, edges), torch.linalg.cholesky_ex(covariances).L
    launch(
        _between_kernel, result.mean.shape, log_weights, means, factors, points, bounds, edges, result,
        size=means.shape[2],
    )  # fmt: skip
    return result


def _between_kernel(
    m: Index, p: Index, log_weights: Array, means: Array, factors: Array, points: Array, bounds: Array, edges: Array,
    result: Array,
) -> None:  # fmt: skip
    for k in range(log_weights.shape[1]):
        factor = factors[m, k]
        log_density, centres = conditioned(means[m, k], factor, points[p])
        lower = (bounds[p, 0] - centres[SIZE - 2]) / factor[SIZE - 2, SIZE - 2]
        upper = (bounds[p, 1] - centres[SIZE - 2]) / factor[SIZE - 2, SIZE - 2]
        least = min(max(0.0, lower), upper) ** 2
        start = max(lower, -math.sqrt(least + REACH))
        width = min(upper, math.sqrt(least + REACH)) - start
        total = 0.0
        for node in range(NODES):
            total += _SHARES[node] * math.exp(0.5 * (least - (start + width * _PLACES[node]) ** 2))
        log_mass = log_weights[m, k] + log_density + log_normal_mass(lower, upper)
        for node in range(NODES):
            whitened = start + width * _PLACES[node]
            log_share = math.log(_SHARES[node] / total) + 0.5 * (least - whitened**2)
            centre = centres[SIZE - 1] + factor[SIZE - 1, SIZE - 2] * whitened
            include(result, m, p, log_mass + log_share, centre, factor[SIZE - 1, SIZE - 1], edges)

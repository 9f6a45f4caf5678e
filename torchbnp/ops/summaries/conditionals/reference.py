"""A normal mixture's last column given its other columns: the work behind every reported curve."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI, normal_masses
from torchbnp.ops.rows.allocation.reference import CELLS_PER_CHUNK, log_determinant
from torchbnp.ops.runtime.dispatch import op


class Regression(NamedTuple):
    log_density: Tensor  # of the points: (mixture, point)
    mean: Tensor  # of the last column: (mixture, point)
    probabilities: Tensor  # that it lies between successive edges: (mixture, point, interval)


class Conditional(NamedTuple):
    """The mixture over the remaining columns at each conditioning point."""

    log_joint: Tensor  # (..., component, point): log of weight × density at the point
    means: Tensor  # (..., component, column, point)
    factor: Tensor  # (..., component, column, column): Cholesky factors, the same at every point


@op
def regress(log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor, edges: Tensor) -> Regression:
    """Evaluate each mixture at `points`, (point, column − 1). `edges` run from −∞ to ∞.

    log_weights: (mixture, component). means: (mixture, component, column). covariances: (..., column, column).
    """
    step = max(1, CELLS_PER_CHUNK // (log_weights.shape[1] * len(points) * (len(edges) + means.shape[2])))
    chunks = zip(log_weights.split(step), means.split(step), covariances.split(step), strict=True)
    parts = [average(condition(*chunk, points), edges) for chunk in chunks]
    return Regression(*(torch.cat(part) for part in zip(*parts, strict=True)))


def average(conditional: Conditional, edges: Tensor) -> Regression:
    """Over the components of mixtures that have one column left."""
    log_joint, centres, scale = conditional
    weights = log_joint.softmax(1)
    masses = normal_masses((edges - centres.mT) / scale)
    mean = (weights * centres[:, :, 0]).sum(1)
    return Regression(log_joint.logsumexp(1), mean, (weights[..., None] * masses).sum(1))


def condition(log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor) -> Conditional:
    """Condition every component on its leading columns taking each of the points, (point, leading column)."""
    known = points.shape[1]
    factor = torch.linalg.cholesky_ex(covariances).L
    leading = factor[..., :known, :known]
    identity = torch.eye(known, dtype=factor.dtype, device=factor.device)
    whitening = torch.linalg.solve_triangular(leading, identity, upper=False)
    whitened = whitening @ points.T - whitening @ means[..., :known, None]
    peak = log_weights - log_determinant(leading) - known * LOG_ROOT_TWO_PI
    return Conditional(
        log_joint=peak[..., None] - 0.5 * (whitened * whitened).sum(-2),
        means=means[..., known:, None] + factor[..., known:, :known] @ whitened,
        factor=factor[..., known:, known:],
    )

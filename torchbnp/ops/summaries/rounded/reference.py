"""A normal mixture's last column, given that the one before it lies in an interval, as a recorded age does."""

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import log_normal_mass
from torchbnp.ops.rows.allocation.reference import CELLS_PER_CHUNK
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.summaries.conditionals.reference import Conditional, Regression, average, condition

NODES = 32
REACH = 25.0  # an interval is cut where the squared distance from the mean exceeds its least by this


@op
def regress_between(
    log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor, bounds: Tensor, edges: Tensor
) -> Regression:
    """As `regress`, at cells: the leading columns are at `points`, (cell, column − 2), and the next within `bounds`.

    bounds: (cell, 2). `log_density` is of the points' density times the interval's probability.
    """
    step = max(1, CELLS_PER_CHUNK // (log_weights.shape[1] * NODES * len(points) * (len(edges) + means.shape[2])))
    chunks = zip(log_weights.split(step), means.split(step), covariances.split(step), strict=True)
    parts = [average(condition_between(*chunk, points, bounds, NODES), edges) for chunk in chunks]
    return Regression(*(torch.cat(part) for part in zip(*parts, strict=True)))


def condition_between(
    log_weights: Tensor, means: Tensor, covariances: Tensor, points: Tensor, bounds: Tensor, nodes: int
) -> Conditional:
    """As `condition`, with each component split into one for each Gauss–Legendre node of the interval.

    Every component has nodes of its own, since it may be far narrower than the interval, and an interval may be open.
    """
    log_joint, centres, factor = condition(log_weights, means, covariances, points)
    lower, upper = ((bound - centres[..., 0, :]) / factor[..., 0, :1] for bound in bounds.T)
    reach = (torch.zeros_like(lower).clamp(lower, upper).square() + REACH).sqrt()
    start, end = torch.maximum(lower, -reach)[..., None, :], torch.minimum(upper, reach)[..., None, :]
    places, weights = (torch.from_numpy(each)[:, None] for each in np.polynomial.legendre.leggauss(nodes))
    whitened = start + (end - start) * (places + 1) / 2  # (..., component, node, cell)
    shares = (weights.log() - 0.5 * whitened.square()).log_softmax(-2)
    shifted = centres[..., None, 1:, :] + factor[..., None, 1:, :1] * whitened[..., None, :]
    return Conditional(
        log_joint=((log_joint + log_normal_mass(lower, upper))[..., None, :] + shares).flatten(-3, -2),
        means=shifted.flatten(-4, -3),
        factor=factor[..., 1:, 1:].repeat_interleave(nodes, -3),
    )

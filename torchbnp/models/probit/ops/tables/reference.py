"""Two-way contingency tables under a mixture of bivariate probit regressions, with nothing latent.

A position is (chain, component, coefficient + 4): the coefficients, both log standard deviations, the correlation's
inverse hyperbolic tangent, and the logit of the component's stick.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchbnp.ops.primitives.quadrature import legendre
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.runtime.dispatch import op

FAR = 8.0  # standard deviations, beyond which a cut-off counts as infinite
NODES, ROUGH_NODES = 32, 6  # the rough rule only steers proposals
SMALLEST_ROUGH = 1e-6
ANCHOR_SD = 0.7
FEWEST_STEERING = 0.3  # observations that a component's anchor must give it, to be in the rough likelihood
LEVEL_INFORMATION = 0.7  # in a level, as a share of that in its latent value


class Tables(NamedTuple):
    """Leading axes have length one, except that `counts` may have one for each chain."""

    design: Tensor  # (1, outcome, pattern, coefficient), zero for the other outcome's coefficients
    edges: Tensor  # the upper ends of each pair of levels: (1, outcome, pair)
    corners: Tensor  # a cell's places in the flattened (pattern, pair): (1, cell, 4)
    signs: Tensor  # with which the distribution function there enters its probability
    counts: Tensor  # (1 or chain, cell)


class Pulls(NamedTuple):
    """The priors, and normal `anchors` on each component's log standard deviations and log weight."""

    mean: Tensor  # of the coefficients: (chain, coefficient)
    precision: Tensor
    scale: Tensor  # of the covariances' inverse Wishart: (chain, 2, 2)
    df: Tensor  # (1,)
    a: Tensor  # the sticks' shapes: (chain, stick), with one stick fewer than components if the last takes the rest
    b: Tensor
    anchors: Tensor  # (chain, component, 3)
    steering: Tensor  # 1 for a component that the rough likelihood includes, and otherwise 0: (chain, component)


@op
def table_trajectory(
    position: Tensor, momentum: Tensor, root: Tensor, tables: Tables, pulls: Pulls, leaps: int
) -> tuple[Tensor, Tensor]:
    """Leapfrog steps under the cells' rough probabilities, with their exact slopes.

    root: each component's step size × (inverse mass)^½.
    """

    def kick(at: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            at, own = at.clone().requires_grad_(), Tables(*map(torch.clone, tables))
            prior = Pulls(*map(torch.clone, pulls))
            exact = _by_quadrature(at, own, NODES)
            cells = (_by_quadrature(at.detach(), own, ROUGH_NODES) + exact - exact.detach()) * prior.steering[..., None]
            total = log_target(at, cells, own, prior, SMALLEST_ROUGH).sum()
            return (torch.autograd.grad(total, at)[0][..., None, :] @ root.clone())[..., 0, :]

    momentum = momentum + kick(position) / 2
    for leap in range(leaps):
        position = position + (root @ momentum[..., None])[..., 0]
        momentum = momentum + kick(position) / (2 if leap == leaps - 1 else 1)
    return position, momentum


@op
def cell_probabilities(position: Tensor, tables: Tables) -> Tensor:
    """(chain, component, cell)."""
    return _by_quadrature(position, tables, NODES)


def _by_quadrature(position: Tensor, tables: Tables, nodes: int) -> Tensor:
    """Plackett's integral of the density over the correlation."""
    centres = torch.einsum("ckp,onp->ockn", position[..., :-4], tables.design[0])
    inverse = (-position[..., -4:-2]).exp().permute(2, 0, 1)[..., None, None]
    h, k = ((tables.edges[0, :, None, None, None] - centres[..., None]) * inverse).flatten(3).clamp(-FAR, FAR)
    places, shares = (position.new_tensor(each) for each in legendre(nodes))
    end = position[..., -2:-1]
    growth = (2 * end * places).exp()
    # The exponent is written as a sum of two squares, so that nothing cancels as the correlation nears ±1.
    exponent = torch.stack([1 + growth, 1 + 1 / growth], 2).mT @ torch.stack([h - k, h + k], 2).square().div(-8)
    excess = ((end * shares / (end * places).cosh())[..., None, :] @ exponent.clamp(min=-100).exp())[..., 0, :]
    below = torch.special.ndtr(h) * torch.special.ndtr(k) + excess / (2 * math.pi)
    return (below[..., tables.corners[0]] * tables.signs[0]).sum(3)


def log_masses(position: Tensor, sticks: int) -> tuple[Tensor, Tensor]:
    """Of the components, and of what the sticks leave."""
    logits = position[:, :sticks, -1]
    reached = pad(running_sums(logsigmoid(-logits), 1), (1, 0))
    return (reached + pad(logsigmoid(logits), (0, 1)))[:, : position.shape[1]], reached[:, -1]


def anchored(position: Tensor, sticks: int) -> Tensor:
    return torch.cat([position[..., -4:-2], log_masses(position, sticks)[0].log_softmax(1)[..., None]], 2)


def log_target(position: Tensor, cells: Tensor, tables: Tables, pulls: Pulls, floor: float = 1e-300) -> Tensor:
    """The log density of the position, the tables and the anchors, up to a constant."""
    sticks, gap, angle = pulls.a.shape[1], position[..., :-4] - pulls.mean[:, None], position[..., -2]
    held, logits = anchored(position, sticks), position[:, :sticks, -1]
    mixed = (held[:, None, :, 2].exp() @ cells)[:, 0].clamp(min=floor)
    (first, second), scale = (-position[..., -4:-2]).exp().unbind(2), pulls.scale[..., None]
    trace = scale[:, 0, 0] * first**2 + scale[:, 1, 1] * second**2 - 2 * scale[:, 0, 1] * first * second * angle.tanh()
    wishart = (pulls.df + 1) * angle.cosh().log() - pulls.df * held[..., :2].sum(2) - trace * angle.cosh() ** 2 / 2
    squares = (gap @ pulls.precision * gap).sum(2) + (held - pulls.anchors).square().sum(2) / ANCHOR_SD**2
    betas = pulls.a * logsigmoid(logits) + pulls.b * logsigmoid(-logits)
    return (tables.counts * mixed.log()).sum(1) + (wishart - squares / 2).sum(1) + betas.sum(1)

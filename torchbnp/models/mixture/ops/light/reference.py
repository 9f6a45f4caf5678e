"""Light Gibbs passes over many rows, which label only a sample of each large component's.

What mixes slowly in a large mixture is the size of its small components, since a pass changes a size n by about √n.
A light pass changes it as much, and visits a few hundred rows for each large component.

It picks every row of the components whose weights are small, and each other row with a low chance q. Given which rows
were picked, a picked row's label has a probability ∝ w_k f_k(y) for a small component, and q w_k f_k(y) for a large
one. Both steps are Gibbs draws, so the posterior is kept exactly.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.models.mixture.ops.passes.reference import DirichletPassState, Priors, draw_atoms
from torchbnp.ops.primitives.random.reference import uniforms
from torchbnp.ops.rows.allocation.reference import allocate, tally
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.dirichlet_sticks.reference import draw_dirichlet_sticks

KEYS_PER_PASS = 5
PICKS, STICKS, LABELS = range(2, KEYS_PER_PASS)
HIGHEST_CHANCE = 0.5


class Picking(NamedTuple):
    small: float  # the largest weight that counts as small
    chance: float  # q is this times the number of large components
    room: int  # the most rows that can be picked


@op
def light_passes(
    keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors, picking: Picking
) -> DirichletPassState:
    """Each draws the atoms, the weights and the picked rows' labels. Latent values stay as they are.

    The number of picked rows does not change with their labels, so a pass that has no room for them may leave them.
    """
    chain, rows = torch.arange(len(keys), device=keys.device)[:, None], replace(rows, latent_columns=())
    for key in (each.unbind(1) for each in keys.unbind(1)):
        mixture = draw_atoms(key, mixture, rows, priors)
        counts = mixture.allocation.counts[:, 0]
        pieces, order = draw_dirichlet_sticks(
            key[STICKS], counts, mixture.pieces, priors.concentration, priors.renormalised
        )
        labels = order.argsort(dim=1, stable=True).gather(1, mixture.allocation.labels)
        means, whitening = mixture.means[chain, order], mixture.whitening[chain, order]
        mixture = mixture._replace(pieces=pieces, means=means, whitening=whitening)
        labels = draw_picked_labels(key, mixture, labels, rows, picking)
        mixture = mixture._replace(allocation=tally(mixture.values, rows, labels, means[:, None]))
    return mixture


def draw_picked_labels(
    key: tuple[Tensor, ...], mixture: DirichletPassState, labels: Tensor, rows: Rows, picking: Picking
) -> Tensor:
    log_masses = mixture.pieces.log_masses
    is_small = log_masses <= math.log(picking.small)
    large = (~is_small).to(log_masses.dtype).sum(1, keepdim=True)
    chance = (picking.chance * large.clamp(min=1)).clamp(max=HIGHEST_CHANCE)
    is_picked = is_small.gather(1, labels) | _by_chance(key[PICKS], chance, labels.shape[1], picking.room)
    is_picked &= is_picked.sum(1, keepdim=True) <= picking.room
    order = (~is_picked).argsort(dim=1, stable=True)  # the picked rows come first
    values, previous = mixture.values.take_along_dim(order[:, None], 2), labels.gather(1, order)
    log_weights = torch.where(is_small, log_masses, log_masses + chance.log())[:, None]
    drawn = allocate(values, rows, log_weights, mixture.means[:, None], mixture.whitening, key[LABELS], previous)
    return torch.where(is_picked, drawn.labels.gather(1, order.argsort(dim=1, stable=True)), labels)


def _by_chance(key: Tensor, chance: Tensor, rows: int, room: int) -> Tensor:
    """Each row independently, until there is no room. The gaps are geometric, so a kernel need not visit the others."""
    gaps = (uniforms(key, room + 1).log() / (-chance).log1p()).long()
    hits = (gaps + 1).cumsum(1) - 1
    every_row = torch.arange(rows, device=key.device).repeat(len(key), 1)
    return hits.gather(1, torch.searchsorted(hits, every_row).clamp(max=room)) == every_row

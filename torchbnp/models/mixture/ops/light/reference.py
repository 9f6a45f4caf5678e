"""Light Gibbs passes over many rows, which label only a sample of each large component's.

What mixes slowly in a large mixture is the size of its small components, since a pass changes a size n by about √n.
A light pass changes it as much, and visits a few hundred rows for each large component.

It picks each row with the chance q_k = min(1, cap / w_k), where w_k is the weight of the row's component. Given which
rows were picked, a picked row's label has a probability ∝ q_k w_k f_k(y), which is min(w_k, cap) f_k(y). Both steps
are Gibbs draws, so the posterior is kept exactly.
"""

import math
from dataclasses import replace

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


@op
def light_passes(
    keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors, cap: float, room: int
) -> DirichletPassState:
    """Each draws the atoms, the weights and the picked rows' labels. Latent values stay as they are.

    room: the most rows that can be picked. Their number does not change with their labels, so a pass that would
    exceed it may simply leave them.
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
        labels = draw_picked_labels(key, mixture, labels, rows, cap, room)
        mixture = mixture._replace(allocation=tally(mixture.values, rows, labels, means[:, None]))
    return mixture


def draw_picked_labels(
    key: tuple[Tensor, ...], mixture: DirichletPassState, labels: Tensor, rows: Rows, cap: float, room: int
) -> Tensor:
    log_masses = mixture.pieces.log_masses
    chances = (math.log(cap) - log_masses).clamp(max=0).exp()
    is_picked = uniforms(key[PICKS], labels.shape[1]) < chances.gather(1, labels)
    is_picked &= is_picked.sum(1, keepdim=True) <= room
    order = (~is_picked).argsort(dim=1, stable=True)  # the picked rows come first
    values, previous = mixture.values.take_along_dim(order[:, None], 2), labels.gather(1, order)
    capped = log_masses.clamp(max=math.log(cap))
    drawn = allocate(values, rows, capped[:, None], mixture.means[:, None], mixture.whitening, key[LABELS], previous)
    return torch.where(is_picked, drawn.labels.gather(1, order.argsort(dim=1, stable=True)), labels)

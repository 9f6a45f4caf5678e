"""Whole Gibbs passes of a mixture of normals with Dirichlet weights, finite or not, at given hyperparameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.atoms.conjugate.reference import ConjugateHyperparameters, draw_means, pool
from torchbnp.ops.atoms.paths.reference import PathPrior, draw_paths
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior, draw_whitening
from torchbnp.ops.rows.allocation.reference import Allocation, allocate
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces, draw_dirichlet_sticks
from torchbnp.ops.weights.finite_weights.reference import draw_finite_weights

KEYS_PER_PASS = 5


class Priors(NamedTuple):
    concentration: Tensor  # (chain,)
    renormalised: bool
    means: ConjugateHyperparameters | PathPrior
    covariances: WhiteningPrior
    log_sizes: Tensor | None = None  # for a mixture of finite mixtures, as `draw_finite_weights` takes them


class DirichletPassState(NamedTuple):
    pieces: Pieces
    means: Tensor  # (chain, component, column)
    whitening: Tensor  # (chain, component, column, column)
    values: Tensor  # (chain, column, row)
    allocation: Allocation


@op
def dirichlet_passes(keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors) -> DirichletPassState:
    """Each pass draws the atoms, the latent values, the weights and the labels. keys: (chain, pass, KEYS_PER_PASS)."""
    pieces, means, whitening, values, allocation = mixture
    (df, scale, fixed), chain = priors.covariances, torch.arange(len(keys), device=keys.device)[:, None]
    for key in (each.unbind(1) for each in keys.unbind(1)):
        counts, scatter = allocation.counts[:, 0], allocation.scatter
        if isinstance(priors.means, ConjugateHyperparameters):
            means, scatter = pool(counts, allocation.totals[:, 0], scatter, means, *priors.means)
        whitening = draw_whitening(df + counts, scale[:, None] + scatter, fixed, key[0])
        if isinstance(priors.means, ConjugateHyperparameters):
            means = draw_means(means, whitening, counts, priors.means.shrinkage, key[1])
        else:
            means = draw_paths(allocation.counts, allocation.totals, whitening, priors.means, key[1])[:, 0]
        if rows.latent_columns:
            values = update_latents(values, rows, allocation.labels, means[:, None], whitening, key[2])
        if priors.log_sizes is None:
            pieces, order = draw_dirichlet_sticks(key[3], counts, pieces, priors.concentration, priors.renormalised)
            means, whitening = means[chain, order], whitening[chain, order]
        else:
            log_masses = draw_finite_weights(key[3], counts, priors.log_sizes, priors.concentration)
            pieces = pieces._replace(log_masses=log_masses)
        allocation = allocate(values, rows, pieces.log_masses[:, None], means[:, None], whitening, key[4])
    return DirichletPassState(pieces, means, whitening, values, allocation)

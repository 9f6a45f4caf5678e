"""Whole Gibbs passes of a mixture of normals with Dirichlet weights, finite or not."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.models.mixture.ops.passes.base import Base, BasePrior
from torchbnp.ops.atoms.conjugate.reference import ConjugateHyperparameters, draw_means, pool
from torchbnp.ops.atoms.paths.reference import PathPrior, draw_paths
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior, draw_whitening
from torchbnp.ops.primitives.gamma.reference import log_upper_gamma
from torchbnp.ops.primitives.random.reference import STRIDE, chi_squares, uniforms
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
    base: BasePrior | None = None  # if each pass draws the base, in place of `means` and `covariances`
    rate: tuple[float, float] | None = None  # the shape and rate of a gamma prior, if each draws a finite mixture's


class DirichletPassState(NamedTuple):
    pieces: Pieces
    means: Tensor  # (chain, component, column)
    whitening: Tensor  # (chain, component, column, column)
    values: Tensor  # (chain, column, row)
    allocation: Allocation
    base: Base | None = None  # these two only if they are drawn
    rate: Tensor | None = None


@op
def dirichlet_passes(keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors) -> DirichletPassState:
    """Each pass draws the atoms, the latent values, the weights and the labels. keys: (chain, pass, KEYS_PER_PASS)."""
    chain, log_sizes = torch.arange(len(keys), device=keys.device)[:, None], priors.log_sizes
    for key in (each.unbind(1) for each in keys.unbind(1)):
        pieces, means, whitening, values, allocation, base, rate = draw_atoms(key, mixture, rows, priors)
        counts = allocation.counts[:, 0]
        if log_sizes is None:
            pieces, order = draw_dirichlet_sticks(key[3], counts, pieces, priors.concentration, priors.renormalised)
            means, whitening = means[chain, order], whitening[chain, order]
        else:
            pieces = pieces._replace(log_masses=draw_finite_weights(key[3], counts, log_sizes, priors.concentration))
            if priors.rate and rate is not None:
                rate, log_sizes = draw_rate(key[3], pieces.log_masses, priors.rate, rate, log_sizes)
        allocation = allocate(values, rows, pieces.log_masses[:, None], means[:, None], whitening, key[4])
        mixture = DirichletPassState(pieces, means, whitening, values, allocation, base, rate)
    return mixture


def draw_atoms(key: tuple[Tensor, ...], mixture: DirichletPassState, rows: Rows, priors: Priors) -> DirichletPassState:
    """The base if it is drawn, then the atoms, and then the latent values. They take a pass's first three keys."""
    _, means, whitening, values, allocation, base, _ = mixture
    counts, scatter = allocation.counts[:, 0], allocation.scatter
    of_means, of_covariances = priors.means, priors.covariances
    if priors.base and base:
        base = priors.base.draw(key[0], base, means, whitening, counts)
        of_means, of_covariances = priors.base.of_atoms(base)
    if isinstance(of_means, ConjugateHyperparameters):
        means, scatter = pool(counts, allocation.totals[:, 0], scatter, means, *of_means)
    df, scale, fixed = of_covariances
    whitening = draw_whitening(df + counts, scale[:, None] + scatter, fixed, key[0])
    if isinstance(of_means, ConjugateHyperparameters):
        means = draw_means(means, whitening, counts, of_means.shrinkage, key[1])
    else:
        means = draw_paths(allocation.counts, allocation.totals, whitening, of_means, key[1])[:, 0]
    if rows.latent_columns:
        values = update_latents(values, rows, allocation.labels, means[:, None], whitening, key[2])
    return mixture._replace(means=means, whitening=whitening, values=values, base=base)


def draw_rate(
    key: Tensor, log_masses: Tensor, prior: tuple[float, float], rate: Tensor, log_sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """Of K − 1 ~ Poisson(rate), with the `log_sizes` to match.

    The proposal is the conjugate gamma. K is at most the number of places N, which divides its prior by P(K ≤ N). That
    is in proportion to the upper gamma function at (N, rate).
    """
    places = torch.full_like(rate, log_masses.shape[1])
    proposed = chi_squares(key + STRIDE, 2 * (prior[0] + log_masses.isfinite().sum(1).double() - 1)) / (
        2 * (prior[1] + 1)
    )
    log_ratio = log_upper_gamma(places, rate.log()) - log_upper_gamma(places, proposed.log())
    moved = torch.where((proposed > 0) & (uniforms(key + STRIDE + STRIDE).log() < log_ratio), proposed, rate)
    return moved, log_sizes + torch.arange(log_masses.shape[1], device=key.device) * (moved.log() - rate.log())[:, None]

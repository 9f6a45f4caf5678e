"""Posterior predictive distributions, as Pyro's."""

import pyro.distributions as dist
import torch
from torch import Tensor

from torchbnp.posterior.mixture import GaussianMixture

PREDICTIVE_DRAWS = 2000


def pooled(mixture: GaussianMixture, draw_weights: Tensor) -> dist.MixtureSameFamily:
    """All the draws' mixtures as one.

    mixture: with batch (chain, draw, ...), whose further axes become the result's batch.
    draw_weights: over chains and then draws.
    """
    size = mixture.means.shape[-1]
    shape = torch.broadcast_shapes(mixture.log_weights.shape, mixture.means.shape[:-1])
    log_weights = mixture.log_weights.expand(shape).flatten(0, 1).movedim(0, -2) + draw_weights.log()[:, None]
    means = mixture.means.expand(*shape, size).flatten(0, 1).movedim(0, -3)
    factors = torch.linalg.cholesky(mixture.covariances).expand(*shape, size, size).flatten(0, 1).movedim(0, -4)
    components = dist.MultivariateNormal(means.flatten(-3, -2), scale_tril=factors.flatten(-4, -3))
    return dist.MixtureSameFamily(dist.Categorical(logits=log_weights.flatten(-2)), components)

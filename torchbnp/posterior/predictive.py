"""Posterior predictive distributions, as Pyro's."""

import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbnp.base.errors import InputError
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


def predictive_table(mixture: GaussianMixture, draw_weights: Tensor, interval: float) -> pd.DataFrame:
    """The mean, interval and median of each row's one column, over all the draws. mixture: batch (chain, draw, row)."""
    if not 0 < interval < 1:
        raise InputError(f"interval should be between 0 and 1, got {interval}")
    whole = pooled(mixture, draw_weights)
    log_weights, normals = whole.mixture_distribution.logits, whole.component_distribution
    mean = (log_weights.exp() * normals.loc[..., 0]).sum(1)
    unit = (log_weights.exp() * normals.scale_tril[..., 0, 0]).sum(1)[:, None, None]
    standard = GaussianMixture(
        log_weights, (normals.loc - mean[:, None, None]) / unit, (normals.scale_tril / unit[..., None]).square()
    )
    quantiles = mean[:, None] + unit[:, 0] * standard.quantiles(mean.new_tensor([1 - interval, 1 + interval, 1]) / 2)
    return pd.DataFrame(torch.cat([mean[:, None], quantiles], 1).numpy(), columns=["mean", "lower", "upper", "median"])

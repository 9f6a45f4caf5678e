"""Priors on one number that a user may also fix."""

import functools
import math

import pyro.distributions as dist
import torch
from torch import Tensor

from torchbnp.distributions.settings import BetaPrior, GammaPrior, InverseGammaPrior, ScalarPrior, bounds_of


def uniform_or_fixed(lowest: float, highest: float, like: Tensor) -> dist.TorchDistribution:
    if lowest == highest:
        return dist.Delta(like.new_tensor(lowest))
    return dist.Uniform(like.new_tensor(lowest), like.new_tensor(highest), validate_args=False)


@functools.cache
def distribution_of(prior: ScalarPrior, device: torch.device | str = "cpu") -> dist.TorchDistribution:
    family = {GammaPrior: dist.Gamma, InverseGammaPrior: dist.InverseGamma, BetaPrior: dist.Beta}.get(type(prior))
    numbers = torch.tensor([value for key, value in prior if key != "prior"], dtype=torch.float64, device=device)
    return (family or dist.Uniform)(*numbers, validate_args=False)


def unconstrain(prior: ScalarPrior, value: Tensor) -> Tensor:
    """Map the prior's range onto the whole line, by a log or a logit."""
    lower, upper = bounds_of(prior)
    return value.log() if upper == math.inf else ((value - lower) / (upper - lower)).logit()


def constrain(prior: ScalarPrior, free: Tensor) -> Tensor:
    lower, upper = bounds_of(prior)
    return free.exp() if upper == math.inf else lower + (upper - lower) * free.sigmoid()


def unconstrained_log_prob(prior: ScalarPrior, value: Tensor) -> Tensor:
    """The log density of `unconstrain(prior, value)`, up to a constant."""
    lower, upper = bounds_of(prior)
    stretch = value if upper == math.inf else (value - lower) * (upper - value)
    return distribution_of(prior, value.device).log_prob(value) + stretch.log()

"""Priors on one number that a user may also fix."""

import pyro.distributions as dist
from torch import Tensor


def uniform_or_fixed(lowest: float, highest: float, like: Tensor) -> dist.TorchDistribution:
    if lowest == highest:
        return dist.Delta(like.new_tensor(lowest))
    return dist.Uniform(like.new_tensor(lowest), like.new_tensor(highest), validate_args=False)

"""Autoregressive stick-breaking weights in terms of their Gaussian latents.

In period t, stick k leaves the share exp(−e) of what reached it, where e = (ζ_k² + η_{t,k}²) / (2 × concentration) is
its hazard. ζ is standard normal, and η is an AR(1) series with standard normal marginals.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Sticks(NamedTuple):
    shared: Tensor  # ζ: (chain, stick)
    paths: Tensor  # η: (chain, period, stick)
    concentration: Tensor  # (chain,)
    persistence: Tensor  # the coefficient of η's autoregression: (chain,)
    log_weights: Tensor  # follows from the rest: (chain, period, stick + 1)


def hazards(shared: Tensor, paths: Tensor, concentration: Tensor) -> Tensor:
    """−log of the share that each stick leaves. The arguments broadcast."""
    return (shared**2 + paths**2) / (2 * concentration)


def log_weights_from_hazards(hazard: Tensor) -> Tensor:
    """Break the sticks in log space; the last component takes the rest. (..., stick) to (..., stick + 1)."""
    pad = torch.nn.functional.pad
    return pad(torch.log(-torch.expm1(-hazard)), (0, 1)) - pad(hazard.cumsum(-1), (1, 0))


def autoregress(innovations: Tensor, persistence: Tensor) -> Tensor:
    """Turn standard normals (chain, period, stick) into a stationary AR(1) series. persistence: (chain, 1, 1)."""
    period = torch.arange(innovations.shape[1], device=innovations.device)
    spread = torch.where(period == 0, 1.0, (1 - persistence**2).sqrt())
    return ((persistence ** (period[:, None] - period).abs()).tril() * spread) @ innovations


def latent_log_prior(shared: Tensor, paths: Tensor, persistence: Tensor) -> Tensor:
    """Each stick's prior exponent, as (chain, 1, stick). The arguments broadcast against (chain, period, stick)."""
    innovations = (paths[:, 1:] - persistence * paths[:, :-1]).square().sum(1, keepdim=True)
    return -0.5 * (shared**2 + paths[:, :1] ** 2 + innovations / (1 - persistence**2))

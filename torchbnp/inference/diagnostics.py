"""Rank-normalised split R-hat, effective sample sizes and Monte Carlo error (Vehtari et al. 2021).

Every function takes draws of shape (chain, draw, ...) and returns (...). A quantity that never varies has NaN
throughout, since its draws say nothing about mixing. Chains stuck at different values have an infinite R-hat.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.summaries.mixing.reference import mixing_of

FEWEST_DRAWS = 8  # per chain; halves shorter than four draws have no autocorrelation estimate
VALUES_PER_CHUNK = 2**19


class Diagnostics(NamedTuple):
    rhat: Tensor
    ess: Tensor  # bulk
    ess_tail: Tensor
    mcse: Tensor  # of the mean


def diagnose(draws: Tensor) -> Diagnostics:
    """All four diagnostics, in chunks of bounded memory."""
    chains, length, *shape = draws.shape
    if length < FEWEST_DRAWS:
        return Diagnostics(*torch.full((4, *shape), math.nan, dtype=torch.float64, device=draws.device))
    quantities = draws.reshape(chains, length, -1).permute(2, 0, 1)
    chunks = quantities.split(max(1, VALUES_PER_CHUNK // (chains * length)))
    return Diagnostics(*torch.cat([mixing_of(_halved(chunk)) for chunk in chunks], 1).reshape(4, *shape))


def _halved(draws: Tensor) -> Tensor:
    half = draws.shape[-1] // 2
    return torch.cat([draws[..., :half], draws[..., -half:]], 1).double().contiguous()

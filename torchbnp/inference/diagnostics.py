"""Rank-normalised split R-hat, effective sample sizes and Monte Carlo error (Vehtari et al. 2021).

Every function takes draws of shape (chain, draw, ...) and returns (...). A quantity that never varies has NaN
throughout, since its draws say nothing about mixing. Chains stuck at different values have an infinite R-hat.

Within `nested`, R-hat is that of Margossian et al. (2024): a superchain's chains are laid end to end, and count as one.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.base.context import holding
from torchbnp.ops.summaries.mixing.reference import mixing_of

FEWEST_DRAWS = 8  # per chain; halves shorter than four draws have no autocorrelation estimate
VALUES_PER_CHUNK = 2**19
STUCK_RHAT = 1.3  # a split R-hat above this stands even among superchains, since their chains hardly move

_superchains: ContextVar[int] = ContextVar("superchains", default=0)


class Diagnostics(NamedTuple):
    rhat: Tensor
    ess: Tensor  # bulk
    ess_tail: Tensor
    mcse: Tensor  # of the mean


@contextmanager
def nested(superchains: int) -> Iterator[None]:
    """Within the block, successive chains form so many superchains, each from one start. With 0 there are none."""
    with holding(_superchains, superchains):
        yield


def diagnose(draws: Tensor) -> Diagnostics:
    """All four diagnostics, in chunks of bounded memory."""
    chains, length, *shape = draws.shape
    if length < FEWEST_DRAWS:
        return Diagnostics(*torch.full((4, *shape), math.nan, dtype=torch.float64, device=draws.device))
    quantities = draws.reshape(chains, length, -1).permute(2, 0, 1)
    chunks = quantities.split(max(1, VALUES_PER_CHUNK // (chains * length)))
    return Diagnostics(*torch.cat([_mixing(_halved(chunk)) for chunk in chunks], 1).reshape(4, *shape))


def _mixing(halves: Tensor) -> Tensor:
    """A superchain's two halves are its chains' early draws and their late ones, so a common drift still shows."""
    found, superchains = mixing_of(halves), _superchains.get()
    if not superchains or halves.shape[1] % (2 * superchains):
        return found
    pooled = mixing_of(halves.view(len(halves), 2 * superchains, -1))
    return torch.where(found[0] > STUCK_RHAT, found, pooled)


def _halved(draws: Tensor) -> Tensor:
    half = draws.shape[-1] // 2
    return torch.cat([draws[..., :half], draws[..., -half:]], 1).double().contiguous()

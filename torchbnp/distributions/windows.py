"""Gibbs draws among a few candidates, which take one batched evaluation of a density and no tuning."""

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws


def window(current: Tensor, spacing: Tensor | float, size: int, rng: Generator) -> Tensor:
    """Evenly spaced candidates along a new last axis, among which `current` has a random place.

    Choosing one in proportion to its density leaves that density invariant.
    """
    place, stretch = draws.uniform(current, rng, (len(current), 2, *current.shape[1:])).unbind(1)
    steps = torch.arange(size, device=current.device) - (size * place).floor()[..., None]
    return current[..., None] + (spacing * (0.5 + stretch))[..., None] * steps


def pick(log_density: Tensor, rng: Generator) -> Tensor:
    """The index, (..., 1), of one candidate along the last axis."""
    return draws.categorical(log_density.nan_to_num(-torch.inf, neginf=-torch.inf), 1, rng)

"""The label-switching move for autoregressive sticks."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.random.reference import uniforms
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.autoregressive.sticks import Sticks, hazards, latent_log_prior


class StickSwap(NamedTuple):
    sticks: Sticks
    order: Tensor  # (chain, component): the old label of each new one
    acceptance: Tensor  # (chain,)


@op
def swap_neighbours(key: Tensor, state: Sticks) -> StickSwap:
    """Propose that the components in each even pair, or each odd pair, exchange places and keep their weights.

    The mixture is unchanged, so the data play no part, and the caller permutes the atoms by `order`. A component
    also keeps the signs of its η and the share that ζ² has of its smallest ζ² + η². That makes the map its own
    inverse, and its Jacobian is Π_t exp(e'_t − e_t) for the pair's first stick, times |ζ'/ζ| Π_t |η/η'| for each.
    """
    shared, paths = state.shared, state.paths
    periods, sticks = paths.shape[1:]
    concentration, persistence = state.concentration[:, None, None], state.persistence[:, None, None]
    uniform = uniforms(key, 1 + sticks)
    place = torch.arange(sticks, device=paths.device)
    leads = (place + (uniform[:, :1] < 0.5)) % 2 == 0
    partner = torch.where(leads, place + 1, place - 1)
    paired = (partner >= 0) & (partner < sticks)
    partner = torch.where(paired, partner, place)

    def of_partner(tensor: Tensor) -> Tensor:
        return tensor.take_along_dim(partner[:, None], 2)

    level = shared[:, None]
    hazard = hazards(level, paths, concentration)
    leading = -torch.log1p(torch.exp(-hazard) * torch.expm1(-of_partner(hazard)))
    new_hazard = torch.where(leads[:, None], leading, hazard + of_partner(hazard - leading))
    stretch = (new_hazard.amin(1, keepdim=True) / of_partner(hazard).amin(1, keepdim=True)).sqrt()
    new_level = of_partner(level) * stretch
    new_paths = (2 * concentration * new_hazard - new_level**2).sqrt().copysign(of_partner(paths))

    log_jacobian = (of_partner(paths) / new_paths).log() + leads[:, None] * (new_hazard - hazard)
    log_ratio = log_jacobian.sum(1, keepdim=True) + stretch.log()
    log_ratio += latent_log_prior(new_level, new_paths, persistence) - latent_log_prior(level, paths, persistence)
    log_ratio = (log_ratio + of_partner(log_ratio))[:, 0]
    threshold = uniform[:, 1:].gather(1, torch.minimum(place, partner)).log()
    swapped = paired & (threshold < log_ratio) & log_ratio.isfinite()

    order = torch.nn.functional.pad(torch.where(swapped, partner, place), (0, 1), value=sticks)
    state = state._replace(
        shared=torch.where(swapped, new_level[:, 0], shared),
        paths=torch.where(swapped[:, None], new_paths, paths),
        log_weights=state.log_weights.gather(2, order[:, None].expand(-1, periods, -1)),
    )
    return StickSwap(state, order, swapped.sum(1).to(paths.dtype) / paired.sum(1).clamp(min=1))

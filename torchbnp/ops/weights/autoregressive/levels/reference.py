"""Moving a component's weight in all periods at once, to the far side of its conditional mode.

A large component grows or shrinks by a random walk of its rows' labels, whose pace is set by how far its weight moves
between two allocations. Metropolis steps in single periods move it a fraction of a conditional standard deviation. A
reflection moves it by two, and the walk keeps its direction for longer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.random.reference import uniforms
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.autoregressive.moves.reference import StickTarget
from torchbnp.ops.weights.autoregressive.sticks import Sticks, hazards, latent_log_prior, log_weights_from_hazards

NEWTON_STEPS = 2


class LevelUpdate(NamedTuple):
    sticks: Sticks
    acceptance: Tensor  # (chain,)


@op
def reflect_levels(key: Tensor, state: Sticks, counts: Tensor) -> LevelUpdate:
    """Multiply each reached stick's hazards by g, that is ζ and η by √g. counts: (chain, period, component).

    The conditional log density of log g is Σ_t taken_t log(1 − exp(−g hazard_t)) + shape × log g − rate × g. Its mode
    is found in a way that gives the same point from anywhere along the ray, so reflecting twice leads back.
    """
    target = StickTarget.of(counts, state.concentration, state.persistence)
    shared, paths = state.shared[:, None], state.paths
    hazard = hazards(shared, paths, target.concentration)
    shape, rate = level_gamma(shared, paths, hazard, target)

    mode = (target.taken.sum(1, True) + shape) / (rate + (target.taken * hazard).sum(1, True) / 2)
    for _ in range(NEWTON_STEPS):
        scaled = mode * hazard
        share = scaled / scaled.expm1()
        slope = (target.taken * share).sum(1, True) + shape - rate * mode
        curvature = (target.taken * share * (1 - scaled - share)).sum(1, True) - rate * mode
        mode = mode * (-slope / curvature).clamp(-1, 1).exp()

    factor = mode**2
    gain = torch.xlogy(target.taken, (-factor * hazard).expm1() / (-hazard).expm1()).sum(1, True)
    log_ratio = gain + shape * factor.log() - rate * (factor - 1)
    reached = target.reach > 0
    accepted = (uniforms(key, 1, paths.shape[2]).log() < log_ratio) & reached
    root = torch.where(accepted, mode, 1)
    log_weights = log_weights_from_hazards(hazard * root**2)
    moved = state._replace(shared=(shared * root)[:, 0], paths=paths * root, log_weights=log_weights)
    return LevelUpdate(moved, accepted.sum((1, 2), dtype=paths.dtype) / reached.sum((1, 2)).clamp(min=1))


def level_gamma(shared: Tensor, paths: Tensor, hazard: Tensor, target: StickTarget) -> tuple[float, Tensor]:
    """The shape comes from the Jacobian, and the rate from the prior and the rows that pass the stick."""
    rate = (target.passed * hazard).sum(1, True) - latent_log_prior(shared, paths, target.persistence)
    return (paths.shape[1] + 1) / 2, rate

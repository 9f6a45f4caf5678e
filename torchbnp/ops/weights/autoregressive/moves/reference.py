"""Updating autoregressive sticks given the allocations."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.random.reference import normals, uniforms
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.autoregressive.sticks import (
    Sticks,
    autoregress,
    hazards,
    latent_log_prior,
    log_weights_from_hazards,
)

MOVES = ("concentration", "weight_persistence", "stick_site", "stick_trade", "stick_path")


class StickPrior(NamedTuple):
    """Concentration ~ InverseGamma(shape, scale), or fixed if shape is 0. Persistence ~ Uniform(lowest, highest)."""

    shape: float
    scale: float
    lowest: float
    highest: float


class StickUpdate(NamedTuple):
    sticks: Sticks
    acceptance: Tensor  # (chain, move), in the order of MOVES, over the sticks that any row reaches


@op
def update_sticks(key: Tensor, state: Sticks, counts: Tensor, prior: StickPrior) -> StickUpdate:
    """Update the two hyperparameters, then the latents, given counts of shape (chain, period, component).

    Sticks that no row reaches are integrated out of the first two moves, and the last move draws them afresh.
    """
    paths = state.paths
    _, periods, sticks = paths.shape
    sites = periods * sticks

    def stream(draw: Callable[..., Tensor], start: int, *shape: int) -> tuple[Tensor, ...]:
        return draw(key, *shape, start=start).to(paths.dtype).unbind(1)

    half = 3 * sites + 4 * sticks + 2  # uniforms come from the first `half` counters, and normals from the next
    site_uniform, site_noise = stream(uniforms, 0, 3, periods, sticks), stream(normals, half, 2, periods, sticks)
    stick_uniform, stick_noise = (
        stream(uniforms, 3 * sites, 4, 1, sticks),
        stream(normals, half + 2 * sites, 2, 1, sticks),
    )
    uniform, noise = stream(uniforms, half - 2, 2, 1, 1), stream(normals, half + 2 * sites + 2 * sticks, 2, 1, 1)

    target = StickTarget.of(counts, state.concentration, state.persistence)
    level = state.shared[:, None]
    factor, rescaled = _rescale_concentration(level, paths, target, prior, noise[0], uniform[0])
    level, paths = level * factor.sqrt(), paths * factor.sqrt()
    persistence, walked = _walk_persistence(level, paths, target, prior, noise[1], uniform[1])
    target = target._replace(concentration=target.concentration * factor, persistence=persistence)

    paths = _draw_signs(paths, target, site_uniform[0])
    paths, site_moved = _walk_sites(level, paths, target, site_noise[0], *site_uniform[1:])
    level, paths, traded = _trade_shared(level, paths, target, stick_noise[0], *stick_uniform[:2])
    level, paths, blended = _blend_with_prior(level, paths, target, stick_noise[1], site_noise[1], *stick_uniform[2:])

    reached = target.reach > 0
    rates = torch.cat([site_moved.to(paths.dtype).mean(1, keepdim=True), traded, blended], 1)
    acceptance = torch.cat([rescaled[:, 0], walked[:, 0], (rates * reached).sum(2) / reached.sum(2).clamp(min=1)], 1)
    log_weights = log_weights_from_hazards(hazards(level, paths, target.concentration))
    state = Sticks(level[:, 0], paths, target.concentration.flatten(), persistence.flatten(), log_weights)
    return StickUpdate(state, acceptance)


class StickTarget(NamedTuple):
    """The full conditional of the latents. Every field broadcasts against (chain, period, stick)."""

    taken: Tensor  # rows allocated to the stick's component
    passed: Tensor  # rows allocated to later components
    reach: Tensor  # both, over all periods
    concentration: Tensor
    persistence: Tensor

    @classmethod
    def of(cls, counts: Tensor, concentration: Tensor, persistence: Tensor) -> "StickTarget":
        taken = counts[..., :-1]
        passed = counts.sum(2, keepdim=True) - taken.cumsum(2)
        reach = (taken + passed).sum(1, keepdim=True)
        return cls(taken, passed, reach, concentration[:, None, None], persistence[:, None, None])

    def log_likelihood(self, shared: Tensor, paths: Tensor) -> Tensor:
        hazard = hazards(shared, paths, self.concentration)
        return torch.xlogy(self.taken, -torch.expm1(-hazard)) - self.passed * hazard

    def over_reached(self, per_stick: Tensor | int) -> Tensor:
        return torch.where(self.reach > 0, per_stick, torch.zeros_like(self.reach)).sum(2, keepdim=True)


def _rescale_concentration(
    shared: Tensor, paths: Tensor, target: StickTarget, prior: StickPrior, noise: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Multiply the concentration by a factor and the latents by its root, which leaves the weights as they are.

    With the latents held still instead, as in the paper, every row resists the move.
    """
    half_size = target.over_reached(paths.shape[1] + 1) / 2
    log_factor = 2.4 * noise / (half_size + prior.shape + 1).sqrt()
    exponent = target.over_reached(latent_log_prior(shared, paths, target.persistence))
    log_ratio = (half_size - prior.shape) * log_factor + exponent * log_factor.expm1()
    log_ratio = log_ratio - prior.scale / target.concentration * (-log_factor).expm1()
    accepted = (uniform.log() < log_ratio) & (prior.shape > 0)
    return torch.where(accepted, log_factor.exp(), 1.0), accepted


def _walk_persistence(
    shared: Tensor, paths: Tensor, target: StickTarget, prior: StickPrior, noise: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Random-walk Metropolis on artanh(persistence), where the information hardly depends on the value."""
    steps = target.over_reached(paths.shape[1] - 1)
    old = target.persistence
    new = (old.atanh() + 2 * noise / (steps + 4).sqrt()).tanh()
    log_ratio = target.over_reached(latent_log_prior(shared, paths, new) - latent_log_prior(shared, paths, old))
    log_ratio = log_ratio + (1 - steps / 2) * ((1 - new**2) / (1 - old**2)).log()
    accepted = (uniform.log() < log_ratio) & (new > prior.lowest) & (new < prior.highest)
    return torch.where(accepted, new, old), accepted


def _draw_signs(paths: Tensor, target: StickTarget, uniform: Tensor) -> Tensor:
    """The data see only |η|, given which neighbours agree in sign independently: an exact Gibbs draw."""
    coupling = target.persistence * (paths[:, 1:] * paths[:, :-1]).abs() / (1 - target.persistence**2)
    agreement = torch.where(uniform[:, 1:] < torch.sigmoid(2 * coupling), 1.0, -1.0).to(paths.dtype)
    signs = torch.cat([torch.ones_like(paths[:, :1]).copysign(paths[:, :1]), agreement], 1).cumprod(1)
    return torch.where(target.reach > 0, paths.abs() * signs, paths)


def _walk_sites(
    shared: Tensor, paths: Tensor, target: StickTarget, noise: Tensor, stretch: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Random-walk Metropolis on even periods, then odd. Steps follow the Fisher information, so nothing is tuned."""
    period = torch.arange(paths.shape[1], device=paths.device)[:, None]
    variance = 1 - target.persistence**2
    links = (period > 0).int() + (period < len(period) - 1).int()
    precision = 1 + links * target.persistence**2 / variance
    information = precision + (2 * target.passed + target.taken) / target.concentration
    moved = paths + (1.5 + 3 * stretch) * noise / information.sqrt()
    gain = target.log_likelihood(shared, moved) - target.log_likelihood(shared, paths)
    updated = paths
    for parity in range(2):
        padded = torch.nn.functional.pad(updated, (0, 0, 1, 1))
        pull = target.persistence * (padded[:, :-2] + padded[:, 2:]) / variance - 0.5 * precision * (moved + paths)
        accepted = (uniform.log() < gain + (moved - paths) * pull) & (period % 2 == parity) & (target.reach > 0)
        updated = torch.where(accepted, moved, updated)
    return updated, updated != paths


def _trade_shared(
    shared: Tensor, paths: Tensor, target: StickTarget, noise: Tensor, stretch: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Move ζ along the ridge on which every ζ² + η², and so the likelihood, stays the same."""
    moved = shared + 0.03 * 30**stretch * noise
    proposal = (paths**2 + shared**2 - moved**2).sqrt().copysign(paths)  # NaN off the ridge's end, which rejects
    log_ratio = latent_log_prior(moved, proposal, target.persistence)
    log_ratio = log_ratio - latent_log_prior(shared, paths, target.persistence)
    accepted = (uniform.log() < log_ratio + (paths / proposal).log().sum(1, keepdim=True)) & (target.reach > 0)
    return torch.where(accepted, moved, shared), torch.where(accepted, proposal, paths), accepted


def _blend_with_prior(
    shared: Tensor, paths: Tensor, target: StickTarget, noise: Tensor, path_noise: Tensor, stretch: Tensor,
    uniform: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """A preconditioned Crank–Nicolson move of the whole stick, bolder the fewer rows reach it."""
    blend = (0.5 * 8**stretch * (target.concentration / target.reach).sqrt()).clamp(max=1)
    keep = (1 - blend**2).sqrt()
    moved = keep * shared + blend * noise
    proposal = keep * paths + blend * autoregress(path_noise, target.persistence)
    gain = target.log_likelihood(moved, proposal) - target.log_likelihood(shared, paths)
    accepted = uniform.log() < gain.sum(1, keepdim=True)
    return torch.where(accepted, moved, shared), torch.where(accepted, proposal, paths), accepted

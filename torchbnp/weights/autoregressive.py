"""DeYoreo and Kottas's dependent Dirichlet process weights, truncated at a fixed number of components."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor

from torchbnp.distributions.scalar_priors import uniform_or_fixed
from torchbnp.ops.stick_moves.reference import MOVES, StickPrior
from torchbnp.ops.sticks import Sticks, autoregress, hazards, log_weights_from_hazards


@dataclass(frozen=True)
class AutoregressiveWeights:
    periods: int
    components: int
    concentration: float | tuple[float, float]  # fixed, or the shape and scale of an inverse gamma prior
    persistence: tuple[float, float]  # the bounds of a uniform prior; equal bounds fix it

    def sample_prior(self, chains: int) -> Sticks:
        """Draw on the CPU from the global generator."""
        like = torch.zeros((), dtype=torch.float64)
        concentration = self._concentration_prior(like).sample((chains,))
        persistence = uniform_or_fixed(*self.persistence, like).sample((chains,))
        noise = dist.Normal(like, 1).sample((chains, self.periods + 1, self.components - 1))
        paths = autoregress(noise[:, 1:], persistence[:, None, None])
        log_weights = log_weights_from_hazards(hazards(noise[:, :1], paths, concentration[:, None, None]))
        return Sticks(noise[:, 0], paths, concentration, persistence, log_weights)

    def log_prior(self, sticks: Sticks) -> Tensor:
        paths, persistence = sticks.paths, sticks.persistence[:, None, None]
        standard = dist.Normal(paths.new_zeros(()), 1, validate_args=False)
        step = dist.Normal(persistence * paths[:, :-1], (1 - persistence**2).sqrt(), validate_args=False)
        return (
            self._concentration_prior(paths).log_prob(sticks.concentration)
            + uniform_or_fixed(*self.persistence, paths).log_prob(sticks.persistence)
            + (standard.log_prob(sticks.shared) + standard.log_prob(paths[:, 0])).sum(1)
            + step.log_prob(paths[:, 1:]).sum((1, 2))
        )

    def for_ops(self) -> StickPrior:
        shape, scale = self.concentration if isinstance(self.concentration, tuple) else (0.0, 0.0)
        return StickPrior(shape, scale, *self.persistence)

    def named_rates(self, rates: Tensor) -> dict[str, Tensor]:
        """Name the rates that `update_sticks` returns, leaving out the moves of fixed parameters."""
        named = dict(zip(MOVES, rates.unbind(1), strict=True))
        if not isinstance(self.concentration, tuple):
            del named["concentration"]
        if self.persistence[0] == self.persistence[1]:
            del named["weight_persistence"]
        return named

    def _concentration_prior(self, like: Tensor) -> dist.TorchDistribution:
        value = like.new_tensor(self.concentration)
        return dist.InverseGamma(*value, validate_args=False) if value.dim() else dist.Delta(value)

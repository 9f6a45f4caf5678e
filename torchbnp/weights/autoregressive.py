"""DeYoreo and Kottas's dependent Dirichlet process weights, truncated at a fixed number of components."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import bounded_prior, distribution_of, walk
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.ops.weights.autoregressive.moves.reference import MOVES, StickPrior, StickTarget
from torchbnp.ops.weights.autoregressive.sticks import (
    Sticks,
    autoregress,
    hazards,
    latent_log_prior,
    log_weights_from_hazards,
)


@dataclass(frozen=True)
class AutoregressiveWeights:
    periods: int
    components: int
    concentration: float | tuple[float, float] | ScalarPrior  # a pair is an inverse gamma prior's shape and scale
    persistence: tuple[float, float] | ScalarPrior  # a pair is a uniform prior's bounds; equal ones fix it

    def sample_prior(self, chains: int) -> Sticks:
        """Draw on the CPU from the global generator."""
        like = torch.zeros((), dtype=torch.float64)
        concentration = self._concentration_prior(like).sample((chains,))
        persistence = bounded_prior(self.persistence, like).sample((chains,))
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
            + bounded_prior(self.persistence, paths).log_prob(sticks.persistence)
            + (standard.log_prob(sticks.shared) + standard.log_prob(paths[:, 0])).sum(1)
            + step.log_prob(paths[:, 1:]).sum((1, 2))
        )

    def walk_parameters(self, sticks: Sticks, counts: Tensor, rng: Generator) -> Sticks:
        """Move those of the two parameters whose priors the ops do not know. counts: (chain, period, component).

        As in the ops, the latents are scaled along with the concentration, and the sticks that no row reaches are
        integrated out and then drawn afresh.
        """
        if not (isinstance(self.concentration, ScalarPrior) or isinstance(self.persistence, ScalarPrior)):
            return sticks
        target = StickTarget.of(counts, sticks.concentration, sticks.persistence)
        shared, paths = sticks.shared[:, None], sticks.paths
        concentration, persistence = target.concentration, target.persistence
        if isinstance(self.concentration, ScalarPrior):
            half_size = target.over_reached(self.periods + 1) / 2
            rate = -target.over_reached(latent_log_prior(shared, paths, persistence)) / concentration
            concentration = walk(self.concentration, concentration, lambda new: half_size * new.log() - rate * new, rng)
            root = (concentration / target.concentration).sqrt()
            shared, paths = shared * root, paths * root
        if isinstance(self.persistence, ScalarPrior):

            def log_likelihood(new: Tensor) -> Tensor:
                each = latent_log_prior(shared, paths, new) - (self.periods - 1) / 2 * (1 - new**2).log()
                return target.over_reached(each)

            persistence = walk(self.persistence, persistence, log_likelihood, rng)
        shared = torch.where(target.reach > 0, shared, draws.normal(shared, rng))
        paths = torch.where(target.reach > 0, paths, autoregress(draws.normal(paths, rng), persistence))
        log_weights = log_weights_from_hazards(hazards(shared, paths, concentration))
        return Sticks(shared[:, 0], paths, concentration.flatten(), persistence.flatten(), log_weights)

    def for_ops(self) -> StickPrior:
        """A parameter with any other prior stands still there."""
        shape, scale = self.concentration if isinstance(self.concentration, tuple) else (0.0, 0.0)
        return StickPrior(shape, scale, *(self.persistence if isinstance(self.persistence, tuple) else (0.0, 0.0)))

    def named_rates(self, rates: Tensor) -> dict[str, Tensor]:
        """Name the rates that `update_sticks` returns, leaving out the moves of fixed parameters."""
        named = dict(zip(MOVES, rates.unbind(1), strict=True))
        if not isinstance(self.concentration, tuple):
            del named["concentration"]
        if not isinstance(self.persistence, tuple) or self.persistence[0] == self.persistence[1]:
            del named["weight_persistence"]
        return named

    def _concentration_prior(self, like: Tensor) -> dist.TorchDistribution:
        if isinstance(self.concentration, ScalarPrior):
            return distribution_of(self.concentration, like.device)
        value = like.new_tensor(self.concentration)
        return dist.InverseGamma(*value, validate_args=False) if value.dim() else dist.Delta(value)

"""The finite Dirichlet truncation: N weights that are Dirichlet(concentration / N, …). It has no edge."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.weights.base import TruncatedWeights, WeightState


@dataclass(frozen=True)
class FiniteDirichlet(TruncatedWeights):
    def leftover(self, state: WeightState, counts: Tensor) -> Tensor:
        """How much less probable a new cluster is than under the Dirichlet process."""
        concentration = self._value(state.parameters, "concentration", counts)[:, 0]
        return concentration * counts.clamp(max=1).mean(1) / (concentration + counts.sum(1))

    def _prior_given(self, parameters: Named, like: Tensor, rng: Generator) -> WeightState:
        return WeightState(parameters, *self._draw(parameters, like.expand(-1, self.level), rng))

    def _log_marginal(self, values: Named, counts: Tensor) -> Tensor:
        total = self._value(values, "concentration", counts)
        each = total / counts.shape[1]
        shared = total.lgamma() - (total + counts.sum(1, keepdim=True)).lgamma()
        return ((each + counts).lgamma() - each.lgamma()).sum(1) + shared[:, 0]

    def _draw(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """Draw w ~ Dirichlet(concentration / N + n_k)."""
        shape = self._value(values, "concentration", counts) / counts.shape[1] + counts
        return draws.log_gamma(shape, rng).log_softmax(1), torch.zeros_like(counts[:, 0])

    def _log_density(self, state: WeightState) -> Tensor:
        total = self._value(state.parameters, "concentration", state.log_masses)
        each = total / state.log_masses.shape[1]
        return (each * state.log_masses - each.lgamma()).sum(1) + total[:, 0].lgamma()

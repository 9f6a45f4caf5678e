"""Weights whose number is random: the mixture of finite mixtures, and the ε-Dirichlet distribution.

Both keep `level` places, give those that they do not use a mass of zero, and record how many `components` they have.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.weights.base import TruncatedWeights, WeightState, WeightUpdate, in_place
from torchbnp.weights.sticks import BetaSticks


@dataclass(frozen=True)
class FiniteMixture(TruncatedWeights):
    """K − 1 ~ Poisson(`rate`), and given K the weights are Dirichlet(`concentration`, …) (Miller and Harrison 2018).

    The K components take random places. K is drawn given the partition, as in the telescoping sampler of
    Frühwirth-Schnatter, Malsiner-Walli and Grün (2021).
    """

    def sample_prior(self, chains: int, rng: Generator, moderate: bool = False) -> WeightState:
        """A start uses every place, since a surplus cluster empties more readily than a missing one fills."""
        state = super().sample_prior(chains, rng, moderate)
        equal = torch.full_like(state.log_masses, -math.log(self.level))
        return WeightState(state.parameters, equal, state.edge) if moderate else state

    def leftover(self, state: WeightState, counts: Tensor) -> Tensor:
        """Whether K is at its limit."""
        return state.log_masses.isfinite().all(1).to(counts.dtype)

    def record(self, state: WeightState, counts: Tensor) -> Named:
        return super().record(state, counts) | {"components": _components(state)}

    def for_passes(self, state: WeightState, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The part of log p(K, labels) that depends on K alone, and the concentration."""
        concentration = self._value(state.parameters, "concentration", counts)[:, 0]
        return self._log_of_size(state.parameters, counts), concentration.expand(len(counts))

    def _prior_given(self, parameters: Named, like: Tensor, rng: Generator) -> WeightState:
        return WeightState(parameters, *self._draw(parameters, like.expand(-1, self.level), rng))

    def _reorder(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Named]:
        """At random, since a split fills the first empty place."""
        return draws.uniform(counts, rng).argsort(dim=1, stable=True), {}

    def _log_sizes(self, values: Named, counts: Tensor) -> Tensor:
        """log p(K, labels) for each K, less the terms of single clusters: (chain, K)."""
        size, clusters = in_place(counts).to(counts.dtype) + 1, counts.clamp(max=1).sum(1, keepdim=True)
        placings = (counts.shape[1] - clusters + 1).lgamma() - (size - clusters + 1).clamp(min=1).lgamma()
        return (self._log_of_size(values, counts) + placings).masked_fill(size < clusters, -torch.inf)

    def _log_of_size(self, values: Named, counts: Tensor) -> Tensor:
        size = in_place(counts).to(counts.dtype) + 1
        total = self._value(values, "concentration", counts) * size
        shared = total.lgamma() - (total + counts.sum(1, keepdim=True)).lgamma()
        return self._log_prior_sizes(values, size) + (size + 1).lgamma() + shared

    def _log_prior_sizes(self, values: Named, size: Tensor) -> Tensor:
        return ((size - 1) * self._value(values, "rate", size).log() - size.lgamma()).log_softmax(1)

    def _log_marginal(self, values: Named, counts: Tensor) -> Tensor:
        each = self._value(values, "concentration", counts)
        return self._log_sizes(values, counts).logsumexp(1) + ((each + counts).lgamma() - each.lgamma()).sum(1)

    def _draw(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """K, then which empty places make up that number, then their weights."""
        last = draws.categorical(self._log_sizes(values, counts), 1, rng)
        turn = draws.uniform(counts, rng) - counts
        is_used = (turn[:, None] < turn[..., None]).sum(2) <= last
        shapes = torch.where(is_used, self._value(values, "concentration", counts) + counts, 0)
        return draws.log_dirichlet(shapes, rng), torch.zeros_like(counts[:, 0])

    def _log_density(self, state: WeightState) -> Tensor:
        masses, size = state.log_masses, _components(state)[:, None]
        each, place = self._value(state.parameters, "concentration", masses), in_place(masses).to(masses.dtype)
        prior = (self._log_prior_sizes(state.parameters, place + 1) * (place + 1 == size)).sum(1)
        dirichlet = (each * size).lgamma() - size * each.lgamma() + each * masses.nan_to_num(neginf=0).sum(1, True)
        return prior + (dirichlet + (size + 1).lgamma() + (masses.shape[1] - size + 1).lgamma())[:, 0]


@dataclass(frozen=True)
class EpsilonSticks(BetaSticks):
    """Sticks break until less than `epsilon` is left, which one last component takes (Muliere and Tardella 1998).

    The update proposes what the plain truncation would draw. The two differ only in that no row can lie beyond the
    last component, and that its rows have all that is left rather than their own stick's share.
    """

    epsilon: float

    def update(self, state: WeightState, counts: Tensor, rng: Generator) -> WeightUpdate:
        """Two Metropolis steps, since each proposal must be reversible: the concentration, then the labels' order."""
        values, acceptance = self._walk(state.parameters, counts, rng)
        state, _ = self._propose(state, counts, values, counts, rng)
        order, _, _ = self._swap_neighbours(
            state.parameters, counts, draws.uniform(counts, rng, (len(counts), self.level + 1))
        )
        state, accepted = self._propose(state, counts, state.parameters, counts.gather(1, order), rng)
        order = torch.where(accepted[:, None], order, in_place(counts))
        return WeightUpdate(state, order, acceptance | {"sticks": accepted.to(counts.dtype)})

    def leftover(self, state: WeightState, counts: Tensor) -> Tensor:
        """Only if the places ran out first."""
        return state.edge.exp() * (state.edge > math.log(self.epsilon))

    def record(self, state: WeightState, counts: Tensor) -> Named:
        return super().record(state, counts) | {"components": _components(state)}

    def _prior_given(self, parameters: Named, like: Tensor, rng: Generator) -> WeightState:
        return self._cut(parameters, self._draw(parameters, like.expand(-1, self.level), rng)[0])[0]

    def _propose(
        self, state: WeightState, counts: Tensor, values: Named, new_counts: Tensor, rng: Generator
    ) -> tuple[WeightState, Tensor]:
        new, log_stick = self._cut(values, self._draw(values, new_counts, rng)[0])
        # The present last stick enters no weight, so its full conditional is its prior.
        concentration = self._value(state.parameters, "concentration", counts)[:, 0]
        old_stick = (-(draws.uniform(log_stick, rng).log() / concentration).expm1()).log()
        old_stick = old_stick * state.log_masses[:, -1].isinf()
        gain = _last_count(state, counts) * old_stick - _last_count(new, new_counts) * log_stick
        accepted = (draws.uniform(gain, rng).log() < gain) & ~((new_counts > 0) & new.log_masses.isinf()).any(1)
        return new.where(accepted, state), accepted

    def _cut(self, values: Named, log_masses: Tensor) -> tuple[WeightState, Tensor]:
        """Also returns the log of the stick that the last component had."""
        log_reached = _log_reached(log_masses)
        last = (log_reached >= math.log(self.epsilon)).sum(1, keepdim=True).clamp(max=log_masses.shape[1] - 1)
        place, edge = in_place(log_masses), log_reached.gather(1, last)
        cut = torch.where(place < last, log_masses, torch.where(place == last, edge, -torch.inf))
        return WeightState(values, cut, edge[:, 0]), (log_masses.gather(1, last) - edge)[:, 0]

    def _log_density(self, state: WeightState) -> Tensor:
        masses, concentration = state.log_masses, self._value(state.parameters, "concentration", state.log_masses)
        logits = masses[:, :-1] - _log_reached(masses)[:, 1:]
        terms = concentration.log() + logsigmoid(logits) + concentration * logsigmoid(-logits)
        return torch.where(masses[:, 1:].isfinite(), terms, 0).sum(1)


def _components(state: WeightState) -> Tensor:
    return state.log_masses.isfinite().sum(1).to(state.log_masses.dtype)


def _last_count(state: WeightState, counts: Tensor) -> Tensor:
    return counts.gather(1, _components(state).long()[:, None] - 1)[:, 0]


def _log_reached(log_masses: Tensor) -> Tensor:
    return log_masses.flip(1).logcumsumexp(1).flip(1)

"""The sampler: the sticks and their order, then the components, then the labels."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Generator, Tensor

from torchbnp.extend import (
    ComponentFamily,
    Kernel,
    LogitMixture,
    LogitSticks,
    Members,
    Named,
    categorical,
    sweep_logit_mixture,
)


@dataclass(frozen=True)
class DependentKernel(Kernel):
    sticks: LogitSticks
    family: ComponentFamily

    def sample_prior(self, chains: int, rng: Generator) -> LogitMixture:
        sticks, base = self.sticks.sample_prior(chains, rng), self.family.sample_base(chains, rng)
        atoms = self.family.sample_atoms(base, chains, self.sticks.count + 1, rng)
        return LogitMixture(sticks, base, atoms, self._simulated(sticks, atoms, rng))

    def simulate(self, state: LogitMixture, rng: Generator) -> tuple[Self, LogitMixture]:
        members = self._simulated(state.sticks, state.atoms, rng)
        return replace(self, family=self.family.observing(members.values)), replace(state, members=members)

    def initial_state(self, chains: int, rng: Generator) -> LogitMixture:
        """The first sticks are short and steep, so that each chain starts with several local components."""
        state = self.sample_prior(chains, rng)
        sticks = state.sticks.clone()
        sticks[..., 0] = -2
        atoms, values = self.family.start(state.atoms, rng)
        return LogitMixture(sticks, state.base, atoms, self._allocated(sticks, atoms, values, rng))

    def sweep(self, state: LogitMixture, rng: Generator) -> tuple[LogitMixture, Named]:
        return sweep_logit_mixture(self.sticks, self.family, state, rng)

    def record(self, state: LogitMixture) -> Named:
        """The last component's share of the rows stands for the weight that the truncation leaves out."""
        counts = state.members.counts
        own = {"clusters": counts.clamp(max=1).sum(1), "leftover_weight": counts[:, -1] / counts.sum(1)}
        return own | {"sticks": state.sticks} | self.family.record(state.base, state.atoms)

    def log_joint(self, state: LogitMixture) -> Tensor:
        sticks = self.sticks.log_conditional(state.sticks, state.members.labels).sum(1)
        return sticks + self.family.log_joint(state.base, state.atoms, state.members)

    def _allocated(self, sticks: Tensor, atoms: Named, values: Tensor, rng: Generator) -> Members:
        return self.family.allocate(atoms, self.sticks.log_weights(sticks, self.sticks.terms), values, rng)

    def _simulated(self, sticks: Tensor, atoms: Named, rng: Generator) -> Members:
        labels = categorical(self.sticks.log_weights(sticks, self.sticks.terms), 1, rng)[..., 0]
        return self.family.simulate(atoms, labels, rng)

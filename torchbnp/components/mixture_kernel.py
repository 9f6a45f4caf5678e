"""Blocked Gibbs for any weights with any components, and how to add atoms to it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.components.family import ComponentFamily, Members, select_atoms
from torchbnp.distributions import draws
from torchbnp.weights.base import TruncatedWeights, WeightState, in_place, is_full

MOST_STARTING_CLUSTERS = 20


@dataclass(frozen=True)
class State:
    weights: WeightState
    base: Any
    atoms: Named
    members: Members


@dataclass(frozen=True)
class Running:
    """Sums over the atoms so far, which spare a step from visiting them again. `rows` include the probes, last."""

    values: Tensor  # (particle, column, row)
    log_sum: Tensor  # of mass × density over all atoms but a catch-all: (particle, row)
    log_mass: Tensor  # of those atoms: (particle,)
    catch_all: Named  # its "log_density", (particle, row), if there is one
    edge: Tensor


@dataclass(frozen=True)
class MixtureKernel(Kernel):
    weights: TruncatedWeights
    family: ComponentFamily
    rows: int
    label_order: Tensor | None = None  # where each of the user's rows stands here; None records no labels
    probes: Tensor | None = None  # points at which to follow the predictive density: (column, point)
    split_merge: bool = False

    @property
    def level(self) -> int:
        return self.weights.level

    def sample_prior(self, chains: int, rng: Generator) -> State:
        """Parameters, labels and values from the prior, ignoring the data."""
        weights, base = self.weights.sample_prior(chains, rng), self.family.sample_base(chains, rng)
        atoms = self.family.sample_atoms(base, chains, weights.log_masses.shape[1], rng)
        return State(weights, base, atoms, self.simulate_rows(weights, atoms, rng))

    def simulate_rows(self, weights: WeightState, atoms: Named, rng: Generator) -> Members:
        return self.family.simulate(atoms, draws.categorical(weights.log_masses, self.rows, rng), rng)

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        members = self.simulate_rows(state.weights, state.atoms, rng)
        return replace(self, family=self.family.observing(members.values)), replace(state, members=members)

    def initial_state(self, chains: int, rng: Generator) -> State:
        """Chains start with different numbers of clusters, from 4 up to 20."""
        weights, base = self.weights.sample_prior(chains, rng, moderate=True), self.family.sample_base(chains, rng)
        log_masses = weights.log_masses
        atoms, values = self.family.start(self.family.sample_atoms(base, chains, log_masses.shape[1], rng), rng)
        clusters = torch.linspace(MOST_STARTING_CLUSTERS, 4, chains, device=values.device)[:, None]
        used = (in_place(log_masses) < clusters) & log_masses.isfinite()
        return State(weights, base, atoms, self.family.allocate(atoms, used.to(values.dtype).log(), values, rng))

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The weights' parameters, the labels' order and the weights; then the base and atoms; then the labels."""
        atoms, members = state.atoms, state.members
        if self.split_merge:
            collapsed, walked = self.weights.collapse(state.weights, members.counts, rng)
            gain = partial(self.weights.split_gain, collapsed)
            atoms, members, regrouped = self.family.regroup(state.base, atoms, members, gain, rng)
            weights, order, swapped = self.weights.redraw(collapsed, members.counts, rng)
            rates = walked | regrouped | swapped
        else:
            weights, order, rates = self.weights.update(state.weights, members.counts, rng)
        base, atoms, values = self.family.update(state.base, atoms, members, rng)
        return self._allocated(weights, base, select_atoms(atoms, order), values, rng), rates

    def record(self, state: State) -> Named:
        record = self.weights.record(state.weights, state.members.counts)
        if self.label_order is not None:
            record["labels"] = state.members.labels[:, self.label_order].to(torch.int16)
        return record | self.family.record(state.base, state.atoms)

    def log_joint(self, state: State) -> Tensor:
        counts = state.members.counts
        labels = torch.where(counts > 0, counts * state.weights.log_weights, 0).sum(1)
        return (
            labels
            + self.weights.log_prior(state.weights)
            + self.family.log_joint(state.base, state.atoms, state.members)
        )

    def begin(self, state: State) -> Running:
        values, log_masses = state.members.values, state.weights.log_masses
        if self.probes is not None:
            values = torch.cat([values, self.probes.expand(len(values), -1, -1)], 2)
        summed = log_masses.shape[1] - self.weights.has_catch_all
        catch_all = {}
        if self.weights.has_catch_all:
            catch_all["log_density"] = self.family.log_densities(_slice(state.atoms, summed, None), values)[:, 0]
        nothing = torch.full_like(values[:, 0], -math.inf)
        empty = Running(values, nothing, nothing[:, 0], catch_all, state.weights.edge)
        return self._with(empty, log_masses[:, :summed], _slice(state.atoms, 0, summed), empty.edge)

    def add_atoms(self, state: State, running: Running, level: int, rng: Generator) -> tuple[Running, Named]:
        log_masses, edge = self.weights.extend(state.weights.parameters, running.edge, level, rng)
        atoms = self.family.sample_atoms(state.base, len(edge), log_masses.shape[1], rng)
        return self._with(running, log_masses, atoms, edge), atoms | {"log_masses": log_masses}

    def log_likelihood(self, running: Running) -> Tensor:
        """With the labels summed out, and at each particle's own latent values."""
        return self._log_densities(running, slice(self.rows)).sum(1)

    def predictive(self, running: Running) -> Tensor:
        return self._log_densities(running, slice(self.rows, None)).exp()

    def absorb(self, state: State, running: Running, added: Named, rng: Generator) -> State:
        weights, order = self.weights.join(state.weights, added["log_masses"], running.edge)
        atoms = select_atoms({name: torch.cat([old, added[name]], 1) for name, old in state.atoms.items()}, order)
        return self._allocated(weights, state.base, atoms, state.members.values, rng)

    def at_level(self, level: int) -> Self:
        return replace(self, weights=replace(self.weights, level=level))

    def shortened(self, state: State, level: int) -> State:
        return replace(state, weights=self.weights.shortened(state.weights, level))

    def has_rows_beyond(self, state: State, level: int) -> Tensor:
        return (self.weights.beyond(state.weights, level) & (state.members.counts > 0)).any(1)

    def is_full(self, state: State) -> Tensor:
        return is_full(state.weights, state.members.counts)

    def _allocated(self, weights: WeightState, base: Any, atoms: Named, values: Tensor, rng: Generator) -> State:
        return State(weights, base, atoms, self.family.allocate(atoms, weights.log_weights, values, rng))

    def _with(self, running: Running, log_masses: Tensor, atoms: Named, edge: Tensor) -> Running:
        log_sum = torch.logaddexp(running.log_sum, self.family.log_mixture(atoms, log_masses, running.values))
        log_mass = torch.logaddexp(running.log_mass, log_masses.logsumexp(1))
        return Running(running.values, log_sum, log_mass, running.catch_all, edge)

    @staticmethod
    def _log_densities(running: Running, rows: slice) -> Tensor:
        if running.catch_all:  # the masses then sum to 1
            rest = running.edge[:, None] + running.catch_all["log_density"][:, rows]
            return torch.logaddexp(running.log_sum[:, rows], rest)
        return running.log_sum[:, rows] - running.log_mass[:, None]


def _slice(atoms: Named, start: int, stop: int | None) -> Named:
    return {name: values[:, start:stop] for name, values in atoms.items()}

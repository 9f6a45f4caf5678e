"""The hierarchical Dirichlet process (Teh, Jordan, Beal and Blei 2006): groups weigh the same components differently.

Group g has weights π_g ~ Dirichlet(α β), about common weights β that may have any prior. Given the numbers of tables in
the Chinese restaurant franchise, β is updated just as a plain mixture's weights are given their counts.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.family import Members, select_atoms
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import distribution_of, quantile_of, walk
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.ops.primitives.sums.reference import run_sums, running_sums
from torchbnp.ops.rows.labels import sum_by_label

SMALLEST_SHAPE = 1e-250  # a smaller one would overflow its log gamma variable


@dataclass(frozen=True)
class GroupedState(State):
    log_group_weights: Tensor  # (chain, group, component)
    group_concentration: Tensor  # (chain,)


@dataclass(frozen=True)
class GroupedKernel(MixtureKernel):
    group: Tensor = field(kw_only=True)  # (row,)
    sizes: Tensor = field(kw_only=True)  # of the groups
    concentration: float | ScalarPrior = field(kw_only=True)

    def sample_prior(self, chains: int, rng: Generator) -> GroupedState:
        state = super().sample_prior(chains, rng)
        concentration = torch.ones_like(state.weights.edge)
        if isinstance(self.concentration, ScalarPrior):
            with seeded_from(rng):
                concentration = distribution_of(self.concentration).sample((chains,))
        else:
            concentration = concentration * self.concentration
        nothing = concentration.new_zeros(1, len(self.sizes), 1)
        log_weights = _draw_group_weights(concentration, state.weights.log_weights, nothing, rng)
        members = self._simulated(state.atoms, log_weights, rng)
        return GroupedState(state.weights, state.base, state.atoms, members, log_weights, concentration)

    def simulate(self, state: GroupedState, rng: Generator) -> tuple[Self, GroupedState]:  # type: ignore[override]
        members = self._simulated(state.atoms, state.log_group_weights, rng)
        return replace(self, family=self.family.observing(members.values)), replace(state, members=members)

    def initial_state(self, chains: int, rng: Generator) -> GroupedState:
        state = super().initial_state(chains, rng)
        log_weights = state.weights.log_weights[:, None].repeat(1, len(self.sizes), 1)
        start = (
            quantile_of(self.concentration, 0.5) if isinstance(self.concentration, ScalarPrior) else self.concentration
        )
        concentration = torch.full_like(state.weights.edge, start)
        return GroupedState(state.weights, state.base, state.atoms, state.members, log_weights, concentration)

    def sweep(self, state: GroupedState, rng: Generator) -> tuple[GroupedState, Named]:  # type: ignore[override]
        """The tables, α and β with the groups' weights integrated out; then those, the atoms and the labels."""
        counts, concentration = self._counts(state.members), state.group_concentration
        tables = self.draw_tables(concentration[:, None] * state.weights.log_weights.exp(), counts, rng)
        if isinstance(self.concentration, ScalarPrior):
            concentration = walk(self.concentration, concentration, partial(self._log_seatings, tables.sum(1)), rng)
        weights, order, rates = self.weights.update(state.weights, tables, rng)
        log_weights = _draw_group_weights(
            concentration, weights.log_weights, counts.take_along_dim(order[:, None], 2), rng
        )
        base, atoms, values = self.family.update(state.base, state.atoms, state.members, rng)
        atoms = select_atoms(atoms, order)
        members = self.family.allocate(atoms, log_weights[:, self.group], values, rng)
        return GroupedState(weights, base, atoms, members, log_weights, concentration), rates

    def draw_tables(self, shapes: Tensor, counts: Tensor, rng: Generator) -> Tensor:
        """Row i, from 0, of a group's rows in component k opens a table with probability αβ_k / (αβ_k + i).

        shapes: αβ. counts: (chain, group, component). Returns each component's tables.
        """
        cells = counts.flatten(1)
        ends = running_sums(cells, 1)
        place = torch.arange(self.rows, dtype=cells.dtype, device=cells.device).repeat(len(cells), 1)
        cell = torch.searchsorted(ends, place, right=True)
        earlier, shape = place - (ends - cells).gather(1, cell), shapes.gather(1, cell % shapes.shape[1])
        opens = (earlier == 0) | (draws.uniform(place, rng) * (shape + earlier) < shape)
        return run_sums(opens.to(cells.dtype), cell, cells.shape[1]).view_as(counts).sum(1)

    def record(self, state: GroupedState) -> Named:  # type: ignore[override]
        learned = (
            {"group_concentration": state.group_concentration} if isinstance(self.concentration, ScalarPrior) else {}
        )
        return super().record(state) | learned | {"group_log_weights": state.log_group_weights}

    def log_joint(self, state: GroupedState) -> Tensor:  # type: ignore[override]
        """With the groups' weights integrated out."""
        counts, concentration = self._counts(state.members), state.group_concentration
        shapes = (concentration[:, None] * state.weights.log_weights.exp())[:, None].clamp(min=SMALLEST_SHAPE)
        total = ((shapes + counts).lgamma() - shapes.lgamma()).sum((1, 2)) + self._log_seatings(0, concentration)
        if isinstance(self.concentration, ScalarPrior):
            total = total + distribution_of(self.concentration, total.device).log_prob(concentration)
        return (
            total
            + self.weights.log_prior(state.weights)
            + self.family.log_joint(state.base, state.atoms, state.members)
        )

    def _log_seatings(self, tables: Tensor | float, concentration: Tensor) -> Tensor:
        each = concentration[:, None]
        return tables * concentration.log() + (each.lgamma() - (each + self.sizes).lgamma()).sum(1)

    def _counts(self, members: Members) -> Tensor:
        components = members.counts.shape[1]
        cells = sum_by_label(1.0, self.group * components + members.labels, len(self.sizes) * components)
        return cells.unflatten(1, (-1, components))

    def _simulated(self, atoms: Named, log_weights: Tensor, rng: Generator) -> Members:
        return self.family.simulate(atoms, draws.categorical(log_weights[:, self.group], 1, rng)[..., 0], rng)


def _draw_group_weights(concentration: Tensor, log_common: Tensor, counts: Tensor, rng: Generator) -> Tensor:
    shapes = concentration[:, None] * log_common.exp()
    return draws.log_dirichlet(shapes.masked_fill(shapes < SMALLEST_SHAPE, 0)[:, None] + counts, rng)

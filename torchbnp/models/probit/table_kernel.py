"""The mixture's sampler for a few two-way tables: Hamiltonian moves on the exact cell probabilities.

Many mixtures fit such tables equally well. Given latent values and labels, a sampler takes about as many sweeps as
there are observations to pass from one to another, so here both are integrated out.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.components.covariances import covariance_of
from torchbnp.components.family import select_atoms
from torchbnp.components.mixture_kernel import MixtureKernel
from torchbnp.components.normal import NormalBase, draw_base
from torchbnp.components.regression import RegressionFamily
from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose, tuned
from torchbnp.models.probit import fused_tables
from torchbnp.models.probit.ops.tables.reference import (
    ANCHOR_SD,
    FEWEST_STEERING,
    LEVEL_INFORMATION,
    Pulls,
    Tables,
    anchored,
    cell_probabilities,
    log_masses,
    log_target,
)
from torchbnp.models.probit.ops.tables.reference import table_trajectory as trajectory
from torchbnp.ops.passes.fusion.reference import fuse, repeated
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.rows.labels import sum_by_label
from torchbnp.weights.base import WeightState, in_place
from torchbnp.weights.sticks import BetaSticks

MOST_CORNERS = 1024
TARGET_ACCEPTANCE = 0.7


@dataclass(frozen=True)
class State:
    weights: WeightState
    base: NormalBase
    atoms: Named
    counts: Tensor  # of the components' observations: (chain, component)
    log_step: Tensor  # (chain,)


@dataclass(frozen=True)
class TableKernel(Kernel):
    weights: BetaSticks
    family: RegressionFamily
    tables: Tables
    cell: Tensor  # of each observation: (1 or chain, row)
    leaps: int = 60
    passes: int = 4

    @classmethod
    def of(cls, weights: BetaSticks, family: RegressionFamily, cutoffs: list[Tensor]) -> "TableKernel | None":
        """None if the tables are too large to be worth it."""
        layout, rows = family.layout, family.rows
        patterns, pattern = family.design.unique(dim=1, return_inverse=True)
        edges = [pad(each, (0, 1), value=1e100) for each in cutoffs]
        pairs = torch.cartesian_prod(*edges).T
        if patterns.shape[1] * pairs.shape[1] > MOST_CORNERS:
            return None
        ends = [
            torch.searchsorted(edges[j], bound[0, layout.terms + j], right=True) - 1
            for j in range(2)
            for bound in (rows.lower, rows.upper)
        ]
        cells, cell, counts = torch.stack([pattern, *ends]).unique(dim=1, return_inverse=True, return_counts=True)
        first, second = cells[[1, 1, 2, 2]], cells[[3, 4, 3, 4]]
        corners = (cells[0] * len(edges[0]) + first.clamp(min=0)) * len(edges[1]) + second.clamp(min=0)
        signs = torch.tensor([[1.0], [-1], [-1], [1]]).double() * (first >= 0) * (second >= 0)
        design = patterns[layout.term].T * (layout.outcome == torch.arange(2)[:, None, None])
        parts = design, pairs, corners.T, signs.T, counts.double()
        return cls(weights, family, Tables(*(part[None].contiguous() for part in parts)), cell[None])

    def sample_prior(self, chains: int, rng: Generator) -> State:
        drawn = self._latent.sample_prior(chains, rng)
        return State(drawn.weights, drawn.base, drawn.atoms, drawn.members.counts, 0 * drawn.weights.edge - 1)

    def simulate(self, state: State, rng: Generator) -> tuple["TableKernel", State]:
        """From latent values. All chains share the cells that any of them fills, each with its own counts."""
        members = self._latent.simulate_rows(state.weights, state.atoms, rng)
        cutoffs = [edges.unique()[:-1] for edges in self.tables.edges[0]]
        rows, first = self.family.rows, self.family.layout.terms
        lower, upper = (bound.repeat(len(state.counts), 1, 1) for bound in (rows.lower, rows.upper))
        for j, inner in enumerate(cutoffs):
            level = torch.searchsorted(inner, members.values[:, j].contiguous())
            is_seen = lower[:, first + j].isfinite() | upper[:, first + j].isfinite()
            lower[:, first + j] = torch.where(is_seen, pad(inner, (1, 0), value=-torch.inf)[level], -torch.inf)
            upper[:, first + j] = torch.where(is_seen, pad(inner, (0, 1), value=torch.inf)[level], torch.inf)
        lower, upper = (bound.transpose(0, 1).flatten(1)[None] for bound in (lower, upper))
        pooled = replace(self.family, rows=replace(rows, lower=lower, upper=upper))
        whole = cast(TableKernel, self.of(self.weights, pooled, cutoffs))
        cell = whole.cell.view(len(state.counts), -1)
        tables = whole.tables._replace(counts=one_hot(cell).sum(1).double())
        return replace(self, tables=tables, cell=cell), replace(state, counts=members.counts)

    def initial_state(self, chains: int, rng: Generator) -> State:
        weights, base = self.weights.sample_prior(chains, rng, moderate=True), self.family.sample_base(chains, rng)
        atoms, _ = self.family.start(self.family.sample_atoms(base, chains, self.weights.level, rng), rng)
        return State(weights, base, atoms, torch.ones_like(weights.log_masses), torch.full_like(weights.edge, -4))

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The base given the occupied components, and then the passes."""
        state = replace(state, base=draw_base(self.family, state.base, state.atoms, state.counts, rng))
        plain = partial(repeated, self.plain_pass)
        if not self.weights.is_fusable:
            return plain(state, self.passes, rng)
        return fuse(plain, partial(fused_tables.passes, self), state.counts, rng, state, self.passes)

    def plain_pass(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The empty atoms; a Hamiltonian move of all the components; their counts; then the weights."""
        fresh = self.family.sample_atoms(state.base, len(state.counts), state.counts.shape[1], rng)
        position, cells, accepted = self._glide(replace(state, atoms=choose(state.counts > 0, state.atoms, fresh)), rng)
        masses, edge = log_masses(position, self._sticks)
        counts, atoms = self._draw_counts(masses, cells, rng), _atoms_at(position)
        weights, order, rates = self.weights.update(WeightState(state.weights.parameters, masses, edge), counts, rng)
        moved = State(weights, state.base, select_atoms(atoms, order), counts.gather(1, order), state.log_step)
        return moved, rates | {"hamiltonian": accepted}

    def tune(self, state: State, acceptance: Named, gain: float) -> State:
        return replace(state, log_step=tuned(state.log_step, acceptance["hamiltonian"], TARGET_ACCEPTANCE, gain))

    def record(self, state: State) -> Named:
        return self.weights.record(state.weights, state.counts) | self.family.record(state.base, state.atoms)

    def log_joint(self, state: State) -> Tensor:
        cells = cell_probabilities(self._position(state), self.tables)
        mixed = (state.weights.log_weights.exp()[:, None] @ cells)[:, 0]
        prior = self.weights.log_prior(state.weights) + self.family.log_prior(state.base, state.atoms)
        return torch.xlogy(self.tables.counts, mixed).sum(1) + prior

    @property
    def moments(self) -> Tensor:
        """Each outcome's sums of products of its terms: (1 or chain, outcome, coefficient, coefficient)."""
        tables = self.tables
        design = tables.design[0, :, tables.corners[0, :, 3] // tables.edges.shape[2]]
        return tables.counts[:, None, None] * design.mT @ design

    @property
    def _latent(self) -> MixtureKernel:
        return MixtureKernel(self.weights, self.family, self.cell.shape[1])

    @property
    def _sticks(self) -> int:
        return self.weights.level - self.weights.has_catch_all

    def _position(self, state: State) -> Tensor:
        whitening = state.atoms["whitening"]
        spreads = covariance_of(whitening).diagonal(dim1=2, dim2=3).log() / 2
        angle = (-whitening[..., 1, :1] / whitening[..., 0, :1]).asinh()
        logits = pad(self.weights.logits(state.weights), (0, int(self.weights.has_catch_all)))
        return torch.cat([state.atoms["means"], spreads, angle, logits[..., None]], 2)

    def _glide(self, state: State, rng: Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The curvature follows each component's weight and spread, but the mass matrix may not depend on the
        position. So it depends on anchors: noisy copies of those, on which the move is conditioned."""
        start, hyper = self._position(state), state.base.hyper
        held = anchored(start, self._sticks)
        shapes, anchors = self.weights.for_ops(state.weights), held + ANCHOR_SD * draws.normal(held, rng)
        df = start.new_full((1,), self.family.covariances.df)
        steering = (anchors[..., 2] > math.log(FEWEST_STEERING / self.cell.shape[1])).to(start.dtype)
        pulls = Pulls(
            hyper.intercept, hyper.whitening.mT @ hyper.whitening, state.base.scale, df, *shapes, anchors, steering
        )
        step = (state.log_step + 1.5 * draws.uniform(state.log_step, rng) - 1).exp()
        momentum, root = draws.normal(start, rng), step[:, None, None, None] * self._root(pulls)
        end, final = trajectory(start, momentum, root, self.tables, pulls, self.leaps)
        old, new = ({"position": at, "cells": cell_probabilities(at, self.tables)} for at in (start, end))
        before, after = (log_target(each["position"], each["cells"], self.tables, pulls) for each in (old, new))
        accepted = accepts(after - before + (momentum.square() - final.square()).sum((1, 2)) / 2, rng)
        chosen = choose(accepted, new, old)
        return chosen["position"], chosen["cells"], accepted.to(start.dtype)

    def _root(self, pulls: Pulls) -> Tensor:
        """Of the inverse of about the information that there would be with the labels known."""
        weights = pulls.anchors[..., 2].softmax(1)
        each = LEVEL_INFORMATION * weights[..., None] * (-2 * pulls.anchors[..., :2]).exp()
        information = (each @ self.moments.flatten(2)).unflatten(2, pulls.precision.shape[1:])
        factor = torch.linalg.cholesky_ex(pulls.precision[:, None] + information).L
        identity = torch.eye(factor.shape[3], dtype=factor.dtype, device=factor.device)
        rows, reached = self.cell.shape[1] * weights, running_sums(weights.flip(1), 1).flip(1)
        shape = (LEVEL_INFORMATION * rows + 2 * pulls.df + 2 / ANCHOR_SD**2)[..., None].expand(-1, -1, 3)
        later = self.weights.level - in_place(weights)
        stick = rows * (1 - weights / reached) + 1 + (later / 4 + 1) / ANCHOR_SD**2
        rest = pad(torch.cat([shape, stick[..., None]], 2).rsqrt(), (len(identity), 0)).diag_embed()
        return pad(torch.linalg.solve_triangular(factor.mT, identity, upper=True), (0, 4, 0, 4)) + rest

    def _draw_counts(self, masses: Tensor, cells: Tensor, rng: Generator) -> Tensor:
        """One search for all observations, with each cell's cumulative shares raised by its number."""
        cumulative = running_sums((masses.softmax(1)[..., None] * cells.clamp(min=1e-300)).mT, 2)
        raised = cumulative / cumulative[..., -1:] + in_place(cumulative)[..., None]
        target = self.cell + draws.uniform(masses, rng, (len(masses), self.cell.shape[1]))
        labels = torch.searchsorted(raised.flatten(1), target) % masses.shape[1]
        return sum_by_label(1, labels, masses.shape[1])


def _atoms_at(position: Tensor) -> Named:
    (first, second), angle = (-position[..., -4:-2]).exp().unbind(2), position[..., -2]
    entries = first, torch.zeros_like(first), -first * angle.sinh(), second * angle.cosh()
    return {"means": position[..., :-4], "whitening": torch.stack(entries, 2).unflatten(2, (2, 2))}

"""The samplers for Dirichlet process and finite mixtures of full-covariance normals, whose passes run as one op."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator

from torchbnp.base.named import Named
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.components.normal import NormalFamily, draw_base, members_of
from torchbnp.models.mixture.ops.passes.reference import KEYS_PER_PASS, DirichletPassState, Priors, dirichlet_passes
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import Allocation
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces
from torchbnp.weights.base import WeightState
from torchbnp.weights.random_size import FiniteMixture
from torchbnp.weights.sticks import BetaSticks

# A sweep spends as long in Python as this many (chain, row, component) cells take, whatever its size.
SPARE_CELLS = 2_000_000
ROWS_PER_ATOM = 200  # that cost as much as drawing it
MOST_PASSES, MOST_FINITE_PASSES = 20, 100  # the second goes with a plain sweep, which costs more
MANY_ROWS, FIRST_ROWS = 5000, 1000
FIRST_SHARE, MOST_EASING_SWEEPS = 0.25, 4  # of the eased warm-up that has the first rows; sweeps in place of one


@dataclass(frozen=True)
class FusedKernel(MixtureKernel):
    """A sweep is one or more passes. The hyperparameters are drawn once, before them."""

    weights: BetaSticks
    family: NormalFamily

    def passes(self, chains: int, components: int) -> int:
        return min(MOST_PASSES, 1 + _spare_passes(chains, components, self.rows))

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The fused passes, and then a plain sweep if any move needs Metropolis."""
        state = self._after(self.passes(*state.members.counts.shape), state, rng)
        needs_metropolis = self.split_merge or (self.weights.is_learned and not self.weights.conjugate_prior)
        return super().sweep(state, rng) if needs_metropolis else (state, {})

    @property
    def is_repeatable(self) -> bool:
        learns = self.family.means.learned or self.family.covariances.learns_scale or self.weights.is_learned
        return not (learns or self.split_merge)

    def repeat(self, state: State, sweeps: int, rng: Generator) -> tuple[State, Named]:
        return self._after(sweeps * self.passes(*state.members.counts.shape), state, rng), {}

    def _after(self, passes: int, state: State, rng: Generator) -> State:
        pieces, concentration = self.weights.for_passes(state.weights, state.members.counts, rng)
        priors = partial(Priors, concentration, self.weights.renormalised)
        state, pieces = _passed(self.family, state, pieces, priors, passes, rng)
        return replace(state, weights=WeightState(dict.fromkeys(state.weights.parameters, concentration), *pieces[:2]))


@dataclass(frozen=True)
class FiniteKernel(MixtureKernel):
    weights: FiniteMixture
    family: NormalFamily

    def passes(self, chains: int, components: int) -> int:
        return min(MOST_FINITE_PASSES, 1 + 4 * _spare_passes(chains, components, self.rows))

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The fused passes, and then a plain sweep, which needs only their labels and puts them in random places."""
        counts, edge = state.members.counts, state.weights.edge
        log_sizes, concentration = self.weights.for_passes(state.weights, counts)
        priors = partial(Priors, concentration, False, log_sizes=log_sizes)
        passes = self.passes(*counts.shape)
        state, _ = _passed(self.family, state, Pieces(state.weights.log_masses, edge, edge), priors, passes, rng)
        return super().sweep(state, rng)


@dataclass(frozen=True)
class ManyRowsKernel(FusedKernel):
    def easing_sweep(self, state: State, rng: Generator, progress: float) -> tuple[State, Named]:
        """Passes over a share of the rows, which doubles until it is all of them.

        Two components that start on one cluster trade rows at random until one is empty. That takes about as many
        passes as there are rows, so it is left to happen while they are few.
        """
        doublings = math.ceil(math.log2(self.rows / FIRST_ROWS))
        stage = max(0, math.floor((progress - FIRST_SHARE) / (1 - FIRST_SHARE) * doublings))
        size, rows = FIRST_ROWS * 2**stage, self.family.rows
        chosen = torch.arange(size, device=rows.group.device) * self.rows // size
        few = replace(rows, lower=rows.lower[..., chosen], upper=rows.upper[..., chosen], group=rows.group[chosen])
        kernel = replace(self, rows=size, family=replace(self.family, rows=replace(few, offsets=(0, size))))
        values, sweeps = state.members.values, min(MOST_EASING_SWEEPS, self.rows // size)
        state = kernel._allocated(state.weights, state.base, state.atoms, values[..., chosen], rng)
        for _ in range(sweeps):
            state, rates = kernel.sweep(state, rng)
        return self._allocated(state.weights, state.base, state.atoms, values, rng), rates


def fastest(kernel: MixtureKernel) -> MixtureKernel:
    """The fused form of a kernel, if it has one."""
    weights, family = kernel.weights, kernel.family
    is_dirichlet = type(weights) is BetaSticks and weights.parameters.get("discount") == 0
    if type(family) is not NormalFamily or type(family.covariances) is not CovariancePrior:
        return kernel
    if is_dirichlet:
        return (ManyRowsKernel if kernel.rows > MANY_ROWS else FusedKernel)(**vars(kernel))
    return FiniteKernel(**vars(kernel)) if type(weights) is FiniteMixture else kernel


def _spare_passes(chains: int, components: int, rows: int) -> int:
    return SPARE_CELLS // (chains * components * (rows + ROWS_PER_ATOM))


def _passed(
    family: NormalFamily, state: State, pieces: Pieces, priors: Callable[..., Priors], passes: int, rng: Generator
) -> tuple[State, Pieces]:
    """Draw the base, and make the passes. `priors` still lacks those of the atoms. The new weights come apart."""
    members, atoms = state.members, state.atoms
    base = draw_base(family, state.base, atoms, members.counts, rng)
    bases = family.means.for_ops(base.hyper), family.covariances.for_ops(base.scale)
    sums = members.counts[:, None], members.statistics["totals"][:, None], members.statistics["scatter"]
    start = DirichletPassState(
        pieces, atoms["means"], atoms["whitening"], members.values, Allocation(members.labels, *sums)
    )
    end = dirichlet_passes(new_key(members.counts, rng, passes, KEYS_PER_PASS), start, family.rows, priors(*bases))
    atoms = {"means": end.means, "whitening": end.whitening}
    return State(state.weights, base, atoms, members_of(end.values, end.allocation)), end.pieces

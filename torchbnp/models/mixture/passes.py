"""The sampler for a Dirichlet process mixture of full-covariance normals, whose passes run as one op."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator

from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.components.normal import NormalFamily, draw_base, members_of
from torchbnp.named import Named
from torchbnp.ops.allocation.reference import Allocation
from torchbnp.ops.dirichlet_passes.reference import KEYS_PER_PASS, DirichletPassState, Priors, dirichlet_passes
from torchbnp.ops.random.reference import new_key
from torchbnp.weights.base import WeightState
from torchbnp.weights.sticks import BetaSticks

# A sweep spends as long in Python as this many (chain, row, component) cells take, whatever its size.
SPARE_CELLS = 2_000_000
ROWS_PER_ATOM = 200  # that cost as much as drawing it
MOST_PASSES = 20
MANY_ROWS, FIRST_ROWS = 5000, 1000
FIRST_SHARE, MOST_EASING_SWEEPS = 0.25, 4  # of the eased warm-up that has the first rows; sweeps in place of one


@dataclass(frozen=True)
class FusedKernel(MixtureKernel):
    """A sweep is one or more passes. The hyperparameters are drawn once, before them."""

    weights: BetaSticks
    family: NormalFamily

    def passes(self, chains: int, components: int) -> int:
        return min(MOST_PASSES, 1 + SPARE_CELLS // (chains * components * (self.rows + ROWS_PER_ATOM)))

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
        family, members, atoms = self.family, state.members, state.atoms
        pieces, concentration = self.weights.for_passes(state.weights, members.counts, rng)
        base = draw_base(family, state.base, atoms, members.counts, rng)
        bases = family.means.for_ops(base.hyper), family.covariances.for_ops(base.scale)
        sums = members.counts[:, None], members.statistics["totals"][:, None], members.statistics["scatter"]
        start = DirichletPassState(
            pieces, atoms["means"], atoms["whitening"], members.values, Allocation(members.labels, *sums)
        )
        keys = new_key(concentration, rng, passes, KEYS_PER_PASS)
        priors = Priors(concentration, self.weights.renormalised, *bases)
        end = dirichlet_passes(keys, start, family.rows, priors)
        weights = WeightState(dict.fromkeys(state.weights.parameters, concentration), *end.pieces[:2])
        atoms = {"means": end.means, "whitening": end.whitening}
        return State(weights, base, atoms, members_of(end.values, end.allocation))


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
    if is_dirichlet and type(family) is NormalFamily and type(family.covariances) is CovariancePrior:
        return (ManyRowsKernel if kernel.rows > MANY_ROWS else FusedKernel)(**vars(kernel))
    return kernel

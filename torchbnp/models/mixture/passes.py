"""The sampler for a Dirichlet process mixture of full-covariance normals, whose passes run as one op."""

from dataclasses import dataclass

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


def fastest(kernel: MixtureKernel) -> MixtureKernel:
    """The fused form of a kernel, if it has one."""
    weights, family = kernel.weights, kernel.family
    is_dirichlet = type(weights) is BetaSticks and weights.parameters.get("discount") == 0
    if is_dirichlet and type(family) is NormalFamily and type(family.covariances) is CovariancePrior:
        return FusedKernel(**vars(kernel))
    return kernel

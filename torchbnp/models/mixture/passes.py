"""The samplers for Dirichlet process and finite mixtures of full-covariance normals, whose passes run as one op."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.bases import IndependentBase
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.family import Members, select_atoms
from torchbnp.components.mixture_kernel import MixtureKernel, State
from torchbnp.components.normal import NormalBase, NormalFamily, draw_base, members_of
from torchbnp.distributions import draws
from torchbnp.distributions.settings import GammaPrior
from torchbnp.models.mixture.ops.light import reference as light
from torchbnp.models.mixture.ops.passes.base import Base, BasePrior
from torchbnp.models.mixture.ops.passes.reference import KEYS_PER_PASS, DirichletPassState, Priors, dirichlet_passes
from torchbnp.ops.passes.fusion.reference import counted
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import Allocation
from torchbnp.ops.runtime.jit import MOST_UNROLLED
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces
from torchbnp.weights.base import WeightState
from torchbnp.weights.random_size import FiniteMixture
from torchbnp.weights.sticks import BetaSticks, is_dirichlet

# A sweep spends as long in Python as this many (chain, row, component) cells take, whatever its size.
SPARE_CELLS = 2_000_000
ROWS_PER_ATOM = 200  # that cost as much as drawing it
MOST_PASSES, MOST_FINITE_PASSES = 20, 32
MOST_PASSES_WITH_SPLITS = 100  # which need a plain sweep, and that costs more
MANY_ROWS, FIRST_ROWS = 5000, 1000
# Multiples of √rows: a sweep's light passes, the most rows of a small component, and those picked for each large one.
LIGHT_PASSES, SMALL_ROWS, PICKED_ROWS = 0.3, 3.0, 1.0
FIRST_SHARE, MOST_EASING_SWEEPS = 0.25, 4  # of the eased warm-up that has the first rows; sweeps in place of one


@dataclass(frozen=True)
class FusedKernel(MixtureKernel):
    """A sweep is one or more passes. The hyperparameters are drawn once, before them."""

    weights: BetaSticks
    family: NormalFamily

    draws_base_in_passes: ClassVar[bool] = False

    def passes(self, chains: int, components: int) -> int:
        return min(MOST_PASSES, 1 + _spare_passes(chains, components, self.rows))

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The fused passes, and then a plain sweep if any move needs Metropolis."""
        state = self._after(self.passes(*state.members.counts.shape), state, rng)
        return super().sweep(state, rng) if self._needs_metropolis else (state, {})

    @property
    def _needs_metropolis(self) -> bool:
        return self.split_merge or (self.weights.is_learned and not self.weights.conjugate_prior)

    @property
    def is_repeatable(self) -> bool:
        learns = self.family.means.learned or self.family.covariances.learns_scale or self.weights.is_learned
        return not (learns or self.split_merge)

    def repeat(self, state: State, sweeps: int, rng: Generator) -> tuple[State, Named]:
        return self._after(sweeps * self.passes(*state.members.counts.shape), state, rng), {}

    def _after(self, passes: int, state: State, rng: Generator) -> State:
        pieces, concentration = self.weights.for_passes(state.weights, state.members.counts, rng)
        renormalised, with_base = self.weights.renormalised, self.draws_base_in_passes
        state, start, priors = before_passes(self.family, state, pieces, concentration, renormalised, with_base, rng)
        end = self._make_passes(passes, start, priors, rng)
        weights = WeightState(dict.fromkeys(state.weights.parameters, concentration), *end.pieces[:2])
        return after_passes(replace(state, weights=weights), end)

    def _make_passes(
        self, passes: int, start: DirichletPassState, priors: Priors, rng: Generator
    ) -> DirichletPassState:
        return dirichlet_passes(new_key(start.values, rng, passes, KEYS_PER_PASS), start, self.family.rows, priors)


@dataclass(frozen=True)
class FiniteKernel(MixtureKernel):
    weights: FiniteMixture
    family: NormalFamily

    def passes(self, chains: int, components: int) -> int:
        most = MOST_PASSES_WITH_SPLITS if self.split_merge else MOST_FINITE_PASSES
        return min(most, 1 + 4 * _spare_passes(chains, components, self.rows))

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The fused passes, and then a plain sweep if any move needs Metropolis.

        The passes give empty components the first free places, so either way all are then put in random ones.
        """
        counts, parameters, edge = state.members.counts, state.weights.parameters, state.weights.edge
        log_sizes, concentration = self.weights.for_passes(state.weights, counts)
        pieces = Pieces(state.weights.log_masses, edge, edge)
        state, start, priors = before_passes(self.family, state, pieces, concentration, False, True, rng)
        priors = priors._replace(log_sizes=log_sizes)
        if isinstance(prior := self.weights.parameters["rate"], GammaPrior):
            start = start._replace(rate=parameters["rate"])
            priors = priors._replace(rate=(float(prior.shape), float(prior.rate)))
        keys = new_key(counts, rng, self.passes(*counts.shape), KEYS_PER_PASS)
        end = dirichlet_passes(keys, start, self.family.rows, priors)
        drawn = {} if end.rate is None else {"rate": end.rate}
        weights = WeightState(parameters | drawn, end.pieces.log_masses.log_softmax(1), edge)
        state = after_passes(replace(state, weights=weights), end)
        if self.split_merge or set(parameters) - set(drawn):
            return super().sweep(state, rng)
        return _in_order(state, draws.uniform(counts, rng).argsort(dim=1, stable=True)), {}


@dataclass(frozen=True)
class ManyRowsKernel(FusedKernel):
    """After its full passes a sweep makes light ones, in which the small components grow and shrink."""

    draws_base_in_passes: ClassVar[bool] = True  # its sweeps are too long to do that once

    @property
    def _needs_metropolis(self) -> bool:
        """Many rows can fill the truncation, and the rejections then pin a concentration that is drawn given them."""
        return self.split_merge or self.weights.is_learned

    @property
    def light_passes(self) -> int:
        """Data leave room for superfluous components of about √rows rows, which take about as many passes to go."""
        return math.ceil(LIGHT_PASSES * math.sqrt(self.rows))

    def picking(self, components: int) -> light.Picking:
        root = math.sqrt(self.rows)
        return light.Picking(SMALL_ROWS / root, PICKED_ROWS / root, min(self.rows, int(components * SMALL_ROWS * root)))

    @property
    def is_repeatable(self) -> bool:
        """Each sweep has its own light passes."""
        return False

    def _make_passes(
        self, passes: int, start: DirichletPassState, priors: Priors, rng: Generator
    ) -> DirichletPassState:
        """The full ones come first. A start's latent values have ties, onto which light passes could collapse."""
        end = super()._make_passes(passes, start, priors, rng)
        _, components, size = start.means.shape
        if size > MOST_UNROLLED:
            return end
        keys = new_key(start.values, rng, self.light_passes, light.KEYS_PER_PASS)
        return light.light_passes(keys, end, self.family.rows, priors, self.picking(components))

    def easing_sweep(self, state: State, rng: Generator, progress: float) -> tuple[State, Named]:
        """Passes over a share of the rows, which doubles until it is all of them.

        Two components that start on one cluster trade rows at random until one is empty. That takes about as many
        passes as there are rows, so it is left to happen while they are few.
        """
        size, rows = FIRST_ROWS * 2 ** self._doubled(progress), self.family.rows
        chosen = torch.arange(size, device=rows.group.device) * self.rows // size
        few = replace(rows, lower=rows.lower[..., chosen], upper=rows.upper[..., chosen], group=rows.group[chosen])
        family = replace(self.family, rows=replace(few, offsets=(0, size)))
        kernel = replace(self, rows=size, family=family)
        values, sweeps = state.members.values, min(MOST_EASING_SWEEPS, self.rows // size)
        state = kernel._allocated(state.weights, state.base, state.atoms, values[..., chosen], rng)
        for _ in range(sweeps):
            state, rates = kernel.sweep(state, rng)
        return self._allocated(state.weights, state.base, state.atoms, values, rng), rates

    def easing_stage(self, progress: float) -> float:
        """The middle of the stretch that has so many rows."""
        return FIRST_SHARE + (1 - FIRST_SHARE) * (self._doubled(progress) + 0.5) / self._doublings

    @property
    def _doublings(self) -> int:
        return math.ceil(math.log2(self.rows / FIRST_ROWS))

    def _doubled(self, progress: float) -> int:
        return max(0, math.floor((progress - FIRST_SHARE) / (1 - FIRST_SHARE) * self._doublings))


def fastest(kernel: MixtureKernel) -> MixtureKernel:
    """The fused form of a kernel, if it has one."""
    weights, family = kernel.weights, kernel.family
    if not has_fused_atoms(family):
        return kernel
    if is_dirichlet(weights):
        return (ManyRowsKernel if kernel.rows > MANY_ROWS else FusedKernel)(**vars(kernel))
    return FiniteKernel(**vars(kernel)) if type(weights) is FiniteMixture else kernel


def _spare_passes(chains: int, components: int, rows: int) -> int:
    return SPARE_CELLS // (counted(chains) * components * (rows + ROWS_PER_ATOM))


def has_fused_atoms(family: Any) -> bool:
    return type(family) is NormalFamily and type(family.covariances) is CovariancePrior


def before_passes(
    family: NormalFamily, state: State, pieces: Pieces, concentration: Tensor, renormalised: bool, with_base: bool,
    rng: Generator,
) -> tuple[State, DirichletPassState, Priors]:  # fmt: skip
    """The base is drawn here, unless `with_base` leaves that to each pass and it is one that they can draw."""
    members, atoms, means = state.members, state.atoms, family.means
    base_prior, base = None, None
    if with_base and isinstance(means, IndependentBase) and means.learned:
        base_prior = BasePrior(means.prior, family.covariances)
        base = Base(state.base.hyper.intercept, state.base.hyper.whitening, state.base.scale)
    else:
        state = replace(state, base=draw_base(family, state.base, atoms, members.counts, rng))
    of_atoms = means.for_ops(state.base.hyper), family.covariances.for_ops(state.base.scale)
    sums = members.counts[:, None], members.statistics["totals"][:, None], members.statistics["scatter"]
    allocation = Allocation(members.labels, *sums)
    start = DirichletPassState(pieces, atoms["means"], atoms["whitening"], members.values, allocation, base)
    return state, start, Priors(concentration, renormalised, *of_atoms, base=base_prior)


def after_passes(state: State, end: DirichletPassState) -> State:
    """With all but the weights replaced."""
    base = state.base
    if end.base:
        base = NormalBase(replace(base.hyper, intercept=end.base.centre, whitening=end.base.whitening), end.base.scale)
    atoms = {"means": end.means, "whitening": end.whitening}
    return State(state.weights, base, atoms, members_of(end.values, end.allocation))


def _in_order(state: State, order: Tensor) -> State:
    """order: the old label of each new one."""
    weights, members = state.weights, state.members
    labels = order.argsort(dim=1, stable=True).gather(1, members.labels)
    moved = Members(members.values, labels, members.counts.gather(1, order), select_atoms(members.statistics, order))
    weights = replace(weights, log_masses=weights.log_masses.gather(1, order))
    return State(weights, state.base, select_atoms(state.atoms, order), moved)

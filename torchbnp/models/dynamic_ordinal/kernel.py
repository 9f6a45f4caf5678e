"""The sampler: blocked Gibbs with label swaps, on the standard scale."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.base.state import to_device
from torchbnp.components.covariances import covariance_of, inverse_factor
from torchbnp.components.means import MeanHyperparameters
from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.models.dynamic_ordinal import fused_base, fused_hauls
from torchbnp.models.dynamic_ordinal.hauls import Hauls, HaulState
from torchbnp.models.dynamic_ordinal.ops.coarse.reference import MOVES as COARSE_MOVES
from torchbnp.models.dynamic_ordinal.ops.passes.reference import (
    COARSE_EVERY,
    KEYS_PER_PASS,
    DynamicPassState,
    Passes,
    gibbs_passes,
    relocates,
)
from torchbnp.models.dynamic_ordinal.priors import Prior
from torchbnp.ops.passes.fusion.reference import fuse
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import allocate, log_determinant, tally
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.weights.autoregressive.sticks import Sticks

START_SCATTER = 0.02  # on the standard scale
START_SHRINKAGE = (0.6, 0.75)  # of V, from the first chain to the last


@dataclass(frozen=True)
class State:
    mixture: DynamicPassState
    mean_hyper: MeanHyperparameters
    covariance_scale: Tensor
    hauls: HaulState | None = None  # if there are any, the mixture's values are less their effects


@dataclass(frozen=True)
class DynamicOrdinalKernel(Kernel):
    """A sweep updates the atoms' hyperparameters once, then makes `passes` Gibbs passes over everything else.

    The hyperparameters cost more than a pass, and mixing is limited by how fast rows move between components.
    """

    prior: Prior
    rows: Rows
    passes: int = 30
    hauls: Hauls | None = None

    has_large_draws: ClassVar[bool] = True

    def sample_prior(self, chains: int, rng: Generator) -> State:
        """Parameters, labels and values from the prior, ignoring the rows' intervals."""
        prior, components, device = to_device(self.prior, "cpu"), self.prior.weights.components, self.rows.group.device
        with seeded_from(rng):
            sticks = to_device(prior.weights.sample_prior(chains), device)
            hyper, means = prior.means.sample_prior(chains, components)
            scale, whitening = prior.covariances.sample_prior(chains, components)
        mixture = self.simulate_rows(sticks, means.to(device), whitening.to(device), rng)
        hauls = self.hauls.sample_prior(chains, rng) if self.hauls else None
        return State(mixture, to_device(hyper, device), scale.to(device), hauls)

    def simulate_rows(self, sticks: Sticks, means: Tensor, whitening: Tensor, rng: Generator) -> DynamicPassState:
        """Fresh labels and values given the parameters."""
        spans = zip(sticks.log_weights.unbind(1), pairwise(self.rows.offsets), strict=True)
        labels = torch.cat([draws.categorical(weights, last - first, rng) for weights, (first, last) in spans], 1)
        centres, factors = self._of_rows(means, labels), self._of_rows(inverse_factor(whitening)[:, None], labels)
        values = (centres + (factors * draws.normal(centres, rng)[..., None, :]).sum(-1)).mT.contiguous()
        return DynamicPassState(sticks, means, whitening, values, tally(values, self.rows, labels, means))

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        old = state.mixture
        mixture = self.simulate_rows(old.sticks, old.means, old.whitening, rng)
        state = replace(state, mixture=mixture)
        return replace(self, rows=self.rows.observing(self.values_of(state))), state

    def values_of(self, state: State) -> Tensor:
        """The latent values behind the data: (chain, column, row)."""
        values = state.mixture.values
        return values + self.hauls.of_rows(state.hauls) if self.hauls and state.hauls else values

    def initial_state(self, chains: int, rng: Generator) -> State:
        """Parameters from the prior, but for components that stay at a random row in all periods."""
        state = self.sample_prior(chains, rng)
        mixture, like = state.mixture, state.mixture.means
        values = draws.normal(mixture.values, rng).clamp(self.rows.lower, self.rows.upper)
        picked = torch.randint(values.shape[2], (chains, like.shape[2], 1), generator=rng, device=values.device)
        means = values.mT.take_along_dim(picked, 1)[:, None] + START_SCATTER * draws.normal(like, rng)
        key = new_key(values, rng)
        allocation = allocate(values, self.rows, mixture.sticks.log_weights, means, mixture.whitening, key)
        hauls = state.hauls and replace(state.hauls, effects=torch.zeros_like(state.hauls.effects))
        return replace(state, mixture=replace(mixture, means=means, values=values, allocation=allocation), hauls=hauls)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        return self._sweep(state, rng, None)

    def easing_sweep(self, state: State, rng: Generator, progress: Tensor | float) -> tuple[State, Named]:
        """A sweep with V held down, by an amount that differs between chains and fades as warm-up goes on.

        Paths that are free while the components take shape jump between year classes. Such tangles take thousands of
        sweeps to undo, whereas paths that are too smooth loosen in tens.
        """
        means = state.mixture.means
        if means.shape[1] == 1:
            return self.sweep(state, rng)
        first = torch.linspace(*START_SHRINKAGE, len(means), dtype=means.dtype, device=means.device)
        return self._sweep(state, rng, first[:, None, None] ** (1 - progress))

    def easing_stage(self, progress: float) -> None:
        return None

    def draw_hyperparameters(self, state: State, rng: Generator) -> tuple[MeanHyperparameters, Tensor]:
        """V, Θ and m, and then D, given the occupied components."""
        mixture = state.mixture
        occupied = mixture.allocation.counts.sum(1).clamp(max=1)
        hyper = self.prior.means.draw_hyper(state.mean_hyper, mixture.means, occupied, rng)
        return hyper, self.prior.covariances.draw_scale(mixture.whitening, occupied, rng)

    def _sweep(self, state: State, rng: Generator, shrinkage: Tensor | None) -> tuple[State, Named]:
        """Draw the hyperparameters, and then make the passes over the sticks, atoms, latent values and labels."""
        prior, mixture = self.prior, state.mixture
        if fused_base.can_fuse(prior):
            fused = partial(fused_base.draw_hyperparameters, prior)
            hyper, scale = fuse(self.draw_hyperparameters, fused, mixture.means, rng, state)
        else:
            hyper, scale = self.draw_hyperparameters(state, rng)
        if shrinkage is not None:
            hyper = replace(hyper, whitening=hyper.whitening / shrinkage.sqrt())
        mixture = replace(mixture, sticks=prior.weights.walk_parameters(mixture.sticks, mixture.allocation.counts, rng))
        keys = new_key(scale, rng, self.passes, KEYS_PER_PASS)
        priors = prior.weights.for_ops(), prior.means.for_ops(hyper), prior.covariances.for_ops(scale)
        if self.hauls and state.hauls:
            passes, hauls = self._passes_with_hauls(keys, mixture, state.hauls, priors, rng)
        else:
            passes, hauls = gibbs_passes(keys, mixture, self.rows, *priors), None
        rates = prior.weights.named_rates(passes.stick_acceptance)
        rates |= {"stick_level": passes.level_acceptance, "label_swap": passes.swap_acceptance}
        if self.rows.coarse_columns:
            rates |= dict(zip(COARSE_MOVES, passes.coarse_acceptance.unbind(1), strict=True))
        if relocates(self.rows, 1):
            rates["relocation"] = passes.relocation_acceptance
        return self._translated(State(passes.mixture, hyper, scale, hauls), rng), rates

    def _translated(self, state: State, rng: Generator) -> State:
        """The data fix only the sum of a mean and an effect, so each alone would move slowly given the other."""
        if not (self.hauls and state.hauls):
            return state
        prior, mixture = self.prior.means, state.mixture
        step = self.hauls.draw_translation(state.hauls, *prior.along_translation(state.mean_hyper, mixture.means), rng)
        hyper, means = prior.translated(state.mean_hyper, mixture.means, step)
        hauls = replace(state.hauls, effects=state.hauls.effects - step[:, None])
        rows = self.hauls.without_effects(self.rows, hauls)
        values = (mixture.values + step[..., None]).clamp(rows.lower, rows.upper).contiguous()
        allocation = tally(values, rows, mixture.allocation.labels, means)
        mixture = replace(mixture, means=means, values=values, allocation=allocation)
        return replace(state, mixture=mixture, mean_hyper=hyper, hauls=hauls)

    def _passes_with_hauls(
        self, keys: Tensor, mixture: DynamicPassState, hauls: HaulState, priors: tuple[Any, ...], rng: Generator
    ) -> tuple[Passes, HaulState]:
        """The hauls' effects are drawn after each whole cycle of passes. The rates are those of the last."""
        assert self.hauls
        rows = self.hauls.without_effects(self.rows, hauls)
        for own_keys in keys.split(COARSE_EVERY, 1):
            passes = gibbs_passes(own_keys.contiguous(), mixture, rows, *priors)
            fused = partial(fused_hauls.draw_effects, self.hauls, self.rows)
            hauls, values, lower, upper = fuse(self.draw_effects, fused, mixture.means, rng, passes.mixture, hauls)
            mixture, rows = passes.mixture, replace(rows, lower=lower, upper=upper)
            allocation = tally(values, rows, mixture.allocation.labels, mixture.means)
            mixture = replace(mixture, values=values, allocation=allocation)
        return passes._replace(mixture=mixture), hauls

    def draw_effects(
        self, mixture: DynamicPassState, hauls: HaulState, rng: Generator
    ) -> tuple[HaulState, Tensor, Tensor, Tensor]:
        """Also returns the values, and their lower and upper bounds, less the new effects."""
        assert self.hauls
        labels = mixture.allocation.labels
        residuals = mixture.values.mT - self._of_rows(mixture.means, labels)
        whole = mixture.values + self.hauls.of_rows(hauls)
        hauls = self.hauls.draw(hauls, residuals, mixture.whitening, labels, rng)
        rows = self.hauls.without_effects(self.rows, hauls)
        # Rounding must not take a value out of its interval.
        values = (whole - self.hauls.of_rows(hauls)).clamp(rows.lower, rows.upper).contiguous()
        return hauls, values, rows.lower, rows.upper

    def record(self, state: State) -> Named:
        """What each period has of its own is rounded to single precision, which halves it on disk."""
        mixture, hyper = state.mixture, state.mean_hyper
        return {
            "concentration": mixture.sticks.concentration,
            "clusters": mixture.allocation.counts.sum(1).clamp(max=1).sum(1),
            "weight_persistence": mixture.sticks.persistence,
            "atom_persistence": hyper.persistence,
            "atom_intercept": hyper.intercept,
            "innovation_covariance": covariance_of(hyper.whitening),
            "covariance_scale": state.covariance_scale,
            "log_weights": mixture.sticks.log_weights.float().double(),
            "means": mixture.means.float().double(),
            "covariances": covariance_of(mixture.whitening),
        } | ({"haul_covariance": covariance_of(state.hauls.whitening)} if state.hauls else {})

    def log_joint(self, state: State) -> Tensor:
        """The density of the parameters, labels and values. Covariances enter as their whitening matrices."""
        mixture = state.mixture
        counts, whitening = mixture.allocation.counts, mixture.whitening
        peak = (
            mixture.sticks.log_weights + (log_determinant(whitening) - whitening.shape[-1] * LOG_ROOT_TWO_PI)[:, None]
        )
        return (
            (counts * peak).sum((1, 2))
            - 0.5 * ((whitening @ mixture.allocation.scatter) * whitening).sum((1, 2, 3))
            + self.prior.weights.log_prior(mixture.sticks)
            + self.prior.means.log_prior(state.mean_hyper, mixture.means)
            + self.prior.covariances.log_prior(state.covariance_scale, whitening)
            + (self.hauls.log_prior(state.hauls) if self.hauls and state.hauls else 0)
        )

    def _of_rows(self, atoms: Tensor, labels: Tensor) -> Tensor:
        """Each row's entry of a (chain, period or 1, component, ...) tensor."""
        chain = torch.arange(len(labels), device=labels.device)[:, None]
        return atoms[chain, self.rows.group % atoms.shape[1], labels]

"""The sampler: the latent response, and then each factor in turn jointly with the fixed effects.

That scan mixes at a rate that does not fall with the size of a crossed design (Papaspiliopoulos, Roberts and Zanella
2020). Nested factors also trade their effects.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose
from torchbnp.models.mixed import fused
from torchbnp.models.mixed.designs import Designs
from torchbnp.models.mixed.kernel import MixedKernel
from torchbnp.models.mixed.kernel import State as FactorState
from torchbnp.models.mixed.multilevel import cutoffs as ordinal
from torchbnp.models.mixed.multilevel.factors import Nesting, update_clustered
from torchbnp.models.mixed.multilevel.fused import can_fuse
from torchbnp.models.mixed.multilevel.fused import sweeps as fused_sweeps
from torchbnp.ops.passes.fusion.reference import fuse, passes_for, repeated
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows
from torchbnp.zero_mean.base import NormalLaw, ZeroMeanLaw, ZeroMeanState
from torchbnp.zero_mean.clustered import ClusteredLaw

ROWS_PER_FACTOR = 300  # that cost as much as updating its law


@dataclass(frozen=True)
class State:
    coefficients: Tensor  # (chain, term)
    subjects: dict[int, Tensor]  # each factor's effects: (chain, group, term)
    effects: dict[int, ZeroMeanState]
    errors: ZeroMeanState
    latent: Tensor  # (chain, row)
    cutoffs: Tensor  # (chain, level − 1), with no columns unless the response is ordinal


@dataclass(frozen=True)
class MultilevelKernel(Kernel):
    rows: Rows  # of the response; an ordinal's bounds follow from the cut-offs instead
    levels: Tensor  # of an ordinal response: (1 or chain, row)
    level_count: int  # 0 for any other
    designs: dict[int, Designs]
    effects: dict[int, ZeroMeanLaw]
    errors: ZeroMeanLaw
    nestings: dict[int, Nesting]
    coefficient_sd: float

    def sample_prior(self, chains: int, rng: Generator) -> State:
        effects = {f: law.sample_prior(chains, rng) for f, law in self.effects.items()}
        subjects = {f: mix.simulate(len(self.designs[f].gram), rng).mT for f, mix in effects.items()}
        coefficients = self.coefficient_sd * draws.normal(
            self.rows.lower, rng, (chains, self.designs[0].fixed.shape[1])
        )
        cutoffs = (
            ordinal.sample_cutoffs(coefficients, self.level_count, rng) if self.level_count else coefficients[:, :0]
        )
        latent = coefficients.new_zeros(chains, self.rows.lower.shape[2])
        return State(coefficients, subjects, effects, self.errors.sample_prior(chains, rng), latent, cutoffs)

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        noise = state.errors.simulate(state.latent.shape[1], rng)
        latent = self.fitted(state) + noise[:, 0]
        effects = {f: mix.draw_labels(state.subjects[f].mT.contiguous(), rng)[0] for f, mix in state.effects.items()}
        state = replace(state, latent=latent, effects=effects, errors=state.errors.draw_labels(noise, rng)[0])
        if self.level_count:
            return replace(self, levels=(latent[..., None] > state.cutoffs[:, None]).sum(2)), state
        return replace(self, rows=self.rows.observing(latent[:, None])), state

    def initial_state(self, chains: int, rng: Generator) -> State:
        state = self.sample_prior(chains, rng)
        effects = {f: law.start(chains, rng) for f, law in self.effects.items()}
        subjects = {f: mix.simulate(len(self.designs[f].gram), rng).mT for f, mix in effects.items()}
        coefficients, errors, cutoffs = 0.3 * state.coefficients / self.coefficient_sd, state.errors, state.cutoffs
        if self.level_count:
            counts = torch.nn.functional.one_hot(self.levels[0], self.level_count).sum(0) + 0.5
            quantiles = torch.special.ndtri(counts.double().cumsum(0)[:-1] / counts.sum())
            cutoffs = (quantiles - quantiles[0]) * (1 + draws.uniform(cutoffs[:, :1], rng))
        else:
            errors = self.errors.start(chains, rng)
        state = State(coefficients, subjects, effects, errors, state.latent, cutoffs)
        return replace(state, latent=state.latent.clamp(*self._bounds(state)))

    @property
    def is_repeatable(self) -> bool:
        return can_fuse(self)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        return self.repeat(state, 1, rng) if self.is_repeatable else self.plain_sweep(state, rng)

    def repeat(self, state: State, sweeps: int, rng: Generator) -> tuple[State, Named]:
        chains, rows = state.latent.shape
        count = sweeps * passes_for(chains, (rows + ROWS_PER_FACTOR) * len(self.designs))
        return fuse(partial(repeated, self.plain_sweep), partial(fused_sweeps, self), state.latent, rng, state, count)

    def plain_sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        rates: Named = {}
        if self.level_count > 2:
            state, rates["cutoffs"] = self.walk_cutoffs(state, rng)
        if self.level_count:
            state, rates["stretch"] = self.stretch(state, rng)
        if self.level_count or self.rows.latent_columns:
            state = self.draw_latents(state, rng)
        for factor in self.designs:
            state = self.update_factor(factor, state, rng)
        for nesting in self.nestings.values():
            state = self.trade(nesting, state, rng)
        return state, rates

    def fitted(self, state: State) -> Tensor:
        return sum((self.part(f, state) for f in self.designs), state.coefficients @ self.designs[0].fixed.T)

    def walk_cutoffs(self, state: State, rng: Generator) -> tuple[State, Tensor]:
        """With the latent values integrated out, as in `stretch`, so `draw_latents` must follow."""
        constant = self.designs[0].constant
        pull = constant @ constant / self.coefficient_sd**2, state.coefficients @ constant / self.coefficient_sd**2
        moved, rate = ordinal.walk(state.cutoffs, self.levels, self.fitted(state), pull, rng)
        return replace(
            state, cutoffs=moved - moved[:, :1], coefficients=state.coefficients - moved[:, :1] * constant
        ), rate

    def stretch(self, state: State, rng: Generator) -> tuple[State, Tensor]:
        """Multiply everything on the latent scale by one factor, which the latent values would hold still."""
        length = ordinal.WIDEST_STRETCH ** draws.uniform(state.latent[:, :1], rng) / state.latent.shape[1] ** 0.5
        log_factor = length * draws.normal(length, rng)
        log_ratio = (state.coefficients.shape[1] + self.level_count - 2) * log_factor[:, 0]
        subjects, effects = dict(state.subjects), dict(state.effects)
        for f, law in self.effects.items():
            if isinstance(law, NormalLaw):
                effects[f], gain = law.stretched(effects[f], log_factor.expand(-1, subjects[f].shape[2]))
                subjects[f], log_ratio = subjects[f] * log_factor.exp()[..., None], log_ratio + gain
        scaled = {name: getattr(state, name) * log_factor.exp() for name in ("coefficients", "cutoffs")}
        new = replace(state, subjects=subjects, effects=effects, **scaled)
        accepted = accepts(log_ratio + self._log_ordinal(new) - self._log_ordinal(state), rng)
        return choose(accepted, new, state), accepted.double()

    def draw_latents(self, state: State, rng: Generator) -> State:
        """Draw each error from its component's normal, truncated to what its row allows."""
        fitted, (lower, upper), errors = self.fitted(state), self._bounds(state), state.errors
        residuals = (state.latent - fitted)[:, None]
        labels = (
            torch.zeros_like(fitted, dtype=torch.int64)
            if isinstance(self.errors, NormalLaw)
            else errors.draw_labels(residuals, rng)[1]
        )
        rows = replace(self.rows, lower=(lower - fitted)[:, None], upper=(upper - fitted)[:, None], latent_columns=(0,))
        drawn = update_latents(residuals, rows, labels, errors.means[:, None], errors.whitening, new_key(fitted, rng))
        return replace(state, latent=(fitted + drawn[:, 0]).clamp(lower, upper))

    def update_factor(self, factor: int, state: State, rng: Generator) -> State:
        """A sweep of the one-factor model, on what the other factors leave of the response."""
        response = state.latent - sum(self.part(f, state) for f in self.designs if f != factor)
        law, steps = self.effects[factor], dict.fromkeys(("coefficients", "subjects"), 0 * response[:, 0])
        kernel = MixedKernel(response, self.designs[factor], law, self.errors, self.coefficient_sd)
        own = FactorState(state.coefficients, state.subjects[factor], state.effects[factor], state.errors, steps)
        if isinstance(law, ClusteredLaw):
            own = self._keeping_errors(own, update_clustered(kernel, law, own, rng))
        elif kernel.is_repeatable:
            own = fuse(partial(self._plain_sweep, kernel), partial(self._fused_sweep, kernel), response, rng, own)
        else:
            own = self._plain_sweep(kernel, own, rng)
        subjects, effects = state.subjects | {factor: own.subjects}, state.effects | {factor: own.effects}
        return replace(state, coefficients=own.coefficients, subjects=subjects, effects=effects, errors=own.errors)

    def trade(self, nesting: Nesting, state: State, rng: Generator) -> State:
        outer, inner = nesting.outer, nesting.inner
        moved = nesting.trade(
            (state.effects[outer], state.effects[inner]), state.subjects[outer], state.subjects[inner], rng
        )
        return replace(state, subjects=state.subjects | dict(zip((outer, inner), moved, strict=True)))

    def record(self, state: State) -> Named:
        """The fixed effects take over the mixtures' means."""
        record = {f"errors_{name}": values for name, values in self.errors.record(state.errors).items()}
        coefficients = state.coefficients + self.errors.offset(state.errors) * self.designs[0].constant
        for f, law in self.effects.items():
            offset, shared = law.offset(state.effects[f]), self.designs[f].shared
            coefficients = coefficients if shared is None else coefficients + offset @ shared
            record[f"subjects_{f}"] = state.subjects[f] - offset[:, None]
            record |= {f"effects_{f}_{name}": values for name, values in law.record(state.effects[f]).items()}
        return record | {"coefficients": coefficients} | ({"cutoffs": state.cutoffs} if self.level_count else {})

    def log_joint(self, state: State) -> Tensor:
        laws = sum(
            law.log_prior(state.effects[f]) + state.effects[f].log_densities(state.subjects[f].mT.contiguous()).sum(1)
            for f, law in self.effects.items()
        )
        if self.level_count:
            return laws + self._log_ordinal(state)
        rows = state.errors.log_densities((state.latent - self.fitted(state))[:, None]).sum(1)
        return laws + rows + self.errors.log_prior(state.errors) + self._log_coefficients(state)

    def _plain_sweep(self, kernel: MixedKernel, state: FactorState, rng: Generator) -> FactorState:
        return self._keeping_errors(state, kernel.plain_sweep(state, rng)[0])

    def _fused_sweep(self, kernel: MixedKernel, key: Tensor, state: FactorState) -> FactorState:
        return self._keeping_errors(state, fused.sweeps(kernel, key, state, 1)[0])

    def _keeping_errors(self, old: FactorState, new: FactorState) -> FactorState:
        """An ordinal's errors have a fixed variance, so what was drawn of its prior's scale means nothing."""
        return replace(new, errors=old.errors) if self.level_count else new

    def part(self, factor: int, state: State) -> Tensor:
        """Its effects' part in each row's fit."""
        designs = self.designs[factor]
        return (state.subjects[factor].index_select(1, designs.subject) * designs.random).sum(2)

    def _bounds(self, state: State) -> tuple[Tensor, Tensor]:
        if self.level_count:
            return ordinal.bounds(state.cutoffs, self.levels)
        return self.rows.lower[:, 0], self.rows.upper[:, 0]

    def _log_coefficients(self, state: State) -> Tensor:
        return -state.coefficients.square().sum(1) / (2 * self.coefficient_sd**2)

    def _log_ordinal(self, state: State) -> Tensor:
        rows = ordinal.log_likelihoods(state.cutoffs, self.levels, self.fitted(state)).sum(1)
        return rows + ordinal.log_prior(state.cutoffs) + self._log_coefficients(state)

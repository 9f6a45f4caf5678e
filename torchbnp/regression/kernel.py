"""The sampler of one regression: its start, what it learns in warm-up, and its sweeps."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.base.state import map_tensors
from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import tuned, tuning_gain
from torchbnp.ops.passes.fusion.reference import fuse
from torchbnp.regression import fused
from torchbnp.regression.approximation import Quadratic
from torchbnp.regression.design import Design
from torchbnp.regression.families.base import Family
from torchbnp.regression.fused_layout import FIXED, SCALE, TRAJECTORY
from torchbnp.regression.moves import Moves, Parameters, Tuning
from torchbnp.regression.prior import Banded, Prior
from torchbnp.regression.proposals import JUMP_CHANCE, Jumps
from torchbnp.regression.terms import Columns, Term

NEWTON_STEPS = 10
START_SCALES = 0.1, 0.8  # as shares of their priors' sds
FIRST_STEP = 0.3
SHORTEST_FOR_JUMPS = 100  # sweeps of warm-up
WALK_ACCEPTANCE, LEAP_ACCEPTANCE = 0.33, 0.8
LAST_REFIT = 0.75  # as a share of the warm-up; the rest lets the steps suit the final quadratic


@dataclass(frozen=True)
class State:
    parameters: Parameters
    tuning: Tuning
    row_means: Tensor  # over recent draws of warm-up, of the predictor, the score and the curvature: (chain, 3, row)
    accepted: Tensor  # the last sweep's rates


@dataclass(frozen=True)
class RegressionKernel(Kernel):
    moves: Moves
    is_repeatable: bool = True

    @classmethod
    def of(
        cls, terms: list[Term], columns: Columns, family: Family, offset: Tensor | None = None, widest: int = 1
    ) -> "RegressionKernel":
        """terms: `in_order`. offset: of each row's predictor. widest: see `Prior.of`."""
        prior = Prior.of(terms, widest)
        design = Design.of(terms, columns)
        return cls(
            Moves(design, prior, family, family.lines.new_zeros(1, design.rows) if offset is None else offset[None])
        )

    def sample_prior(self, chains: int, rng: Generator) -> State:
        prior, like = self.moves.prior, self.moves.family.lines
        hyper = prior.sample_hyper(chains, rng)
        atoms, log_weights = prior.sample_mixtures(hyper, rng)
        effects = prior.sample_effects(hyper, atoms, log_weights, rng)
        gaps = self.moves.family.sample_gaps(chains, rng)
        return self.untuned(Parameters(effects, hyper, gaps, atoms, log_weights, like.new_zeros(chains)))

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        now = state.parameters
        family = self.moves.family.simulate(self.moves.predictor(now.effects), now.gaps, rng)
        observing = replace(self, moves=replace(self.moves, family=family))
        return observing, observing.untuned(now)

    def initial_state(self, chains: int, rng: Generator) -> State:
        """Dispersed scales, and effects drawn about their mode given those."""
        moves, prior = self.moves, self.moves.prior
        hyper = prior.sample_hyper(chains, rng)
        for term, block in enumerate(prior.blocks):
            if block.kind != FIXED:
                spread = (START_SCALES[1] - START_SCALES[0]) * draws.uniform(hyper[:, SCALE::2, term], rng)
                hyper[:, SCALE::2, term] = block.sd * (START_SCALES[0] + spread)
            for _, _, place in block.pairs:
                hyper[:, place, term] = 0.25 + hyper[:, place, term] / 2
        gaps = moves.family.rough_gaps().expand(chains, -1).contiguous()

        def for_each_chain(values: Tensor) -> Tensor:
            return values.expand(chains, *values.shape[1:]).contiguous()

        rows, shared = self._at_mode(hyper.mean(0, keepdim=True), gaps[:1])
        row_means, quadratic = for_each_chain(rows), map_tensors(for_each_chain, shared)
        nothing = hyper.new_zeros(chains, len(prior.term))
        effects = moves.normal(quadratic, prior.given(hyper, nothing), gaps).effects(draws.normal(nothing, rng))
        start = Parameters(effects, hyper, gaps, *prior.sample_mixtures(hyper, rng), nothing[:, 0])
        return self._state(moves.at(start, effects), quadratic, row_means)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        return self.repeat(state, 1, rng)

    def repeat(self, state: State, sweeps: int, rng: Generator) -> tuple[State, Named]:
        given = self.moves, state.parameters, state.tuning, sweeps
        parameters, accepted = fuse(_plain_sweeps, fused.sweeps, state.accepted, rng, *given)
        rates = {"leaps": accepted[:, -1]} | ({"walks": accepted[:, :-1].mean(1)} if accepted.shape[1] > 1 else {})
        return replace(state, parameters=parameters, accepted=accepted), rates

    def learn(self, state: State, sweep: int, sweeps: int) -> State:
        """Tune the steps, and follow the draws' means. The quadratic is refitted each time that the run has doubled."""
        now, (quadratic, jumps, log_steps) = state.parameters, vars(state.tuning).values()
        walks = tuned(log_steps[:, :-1], state.accepted[:, :-1], WALK_ACCEPTANCE, tuning_gain(sweep))
        leaps = tuned(log_steps[:, -1:], state.accepted[:, -1:], LEAP_ACCEPTANCE, tuning_gain(sweep) / 2)
        log_steps = torch.cat([walks, leaps.clamp(max=math.log(TRAJECTORY))], 1)

        made, last_refit, row_means = sweep + 1, math.ceil(LAST_REFIT * sweeps), state.row_means
        gain = 2 / (made + 4)  # a draw's weight grows with its number, so that the start fades
        jumps = jumps.following(now.hyper, gain)
        if made == sweeps >= SHORTEST_FOR_JUMPS:
            jumps = replace(jumps, chances=torch.full_like(jumps.chances, JUMP_CHANCE))
        if made <= last_refit and not self.moves.family.is_quadratic:
            row_means = row_means.lerp(self._rows_at(self.moves.predictor(now.effects), now.gaps), gain)
            if made == last_refit or (made >= 8 and made.bit_count() == 1):
                quadratic = Quadratic.fitted(self.moves.design, *row_means.unbind(1))
        return replace(state, tuning=Tuning(quadratic, jumps, log_steps), row_means=row_means)

    def record(self, state: State) -> Named:
        return {name: values for name, values in vars(state.parameters).items() if values.numel()}

    def log_joint(self, state: State) -> Tensor:
        now = state.parameters
        log_prior = self.moves.prior.log_density(now.hyper, now.effects, now.atoms, now.log_weights)
        return now.log_likelihood + log_prior + self.moves.family.log_gap_prior(now.gaps)

    def _rows_at(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        score, curvature = self.moves.family.derivatives(predictor, gaps)
        variance = self.moves.family.spread(gaps) ** 2
        return torch.stack([predictor, variance * score, variance * curvature], 1)

    def _at_mode(self, hyper: Tensor, gaps: Tensor) -> tuple[Tensor, Quadratic]:
        """By Newton's method, from effects of 0."""
        design = self.moves.design
        effects = nothing = hyper.new_zeros(1, design.dense + design.groups)
        prior = self.moves.prior.given(hyper, nothing)
        for _ in range(1 if self.moves.family.is_quadratic else NEWTON_STEPS):
            rows = self._rows_at(self.moves.predictor(effects), gaps)
            quadratic = Quadratic.fitted(design, *rows.unbind(1))
            step = self.moves.normal(quadratic, prior, gaps).effects(nothing) - effects
            effects = effects + self._best_share(effects, step, gaps, prior) * step
        return rows, quadratic

    def _best_share(self, effects: Tensor, step: Tensor, gaps: Tensor, prior: Banded) -> Tensor:
        """Of a Newton step, since a whole one can overshoot far where a row's curvature vanishes."""
        shares = 0.5 ** torch.arange(12, dtype=step.dtype, device=step.device)
        tried = effects + shares[:, None] * step
        fit = self.moves.family.log_likelihood(self.moves.predictor(tried), gaps) + prior.log_density(tried)
        fit = fit.nan_to_num(-math.inf)
        return shares.gather(0, fit.argmax(0, keepdim=True))

    def untuned(self, now: Parameters) -> State:
        """With a tuning that does not depend on the parameters, as a valid sweep's must not."""
        design = self.moves.design
        rows = self._rows_at(now.effects.new_zeros(len(now.effects), design.rows), torch.ones_like(now.gaps))
        state = self._state(self.moves.at(now, now.effects), Quadratic.fitted(design, *rows.unbind(1)), rows)
        ones = torch.ones_like(now.hyper)
        return replace(state, tuning=replace(state.tuning, jumps=Jumps(0.7 * ones, 0.4 * ones, 0.5 * ones[:, 0, 0])))

    def _state(self, now: Parameters, quadratic: Quadratic, row_means: Tensor) -> State:
        moves = self.moves.family.walked_gaps + len(self.moves.walked) + 1
        log_steps = now.effects.new_full((len(now.effects), moves), math.log(FIRST_STEP))
        return State(
            now, Tuning(quadratic, Jumps.starting_at(now.hyper), log_steps), row_means, torch.zeros_like(log_steps)
        )


def _plain_sweeps(
    moves: Moves, now: Parameters, tuning: Tuning, count: int, rng: Generator
) -> tuple[Parameters, Tensor]:
    now = moves.at(now, now.effects)  # the offset may have changed
    accepted = []
    for _ in range(count):
        now, latest = moves.sweep(now, tuning, rng)
        accepted.append(latest)
    return now, torch.stack(accepted).mean(0)

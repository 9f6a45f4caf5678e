"""The sampler: the laws given their values, then the fixed effects, the components' means and the effects at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Self

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose, tuned
from torchbnp.models.mixed import fused
from torchbnp.models.mixed.block import GaussianBlock
from torchbnp.models.mixed.designs import Designs
from torchbnp.ops.passes.fusion.reference import fuse, passes_for, repeated
from torchbnp.ops.primitives.matrices.reference import whitening_of
from torchbnp.zero_mean.base import NormalLaw, ZeroMeanLaw, ZeroMeanState
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.constrained import ConstrainedLaw
from torchbnp.zero_mean.constrained_jumps import Jump, Pull, relocate, reweigh
from torchbnp.zero_mean.evidence import Evidence
from torchbnp.zero_mean.growing import ZeroMeanKernel

TARGET_ACCEPTANCE = 0.3
ROWS_PER_MIXTURE = 1000  # that cost as much as updating it


@dataclass(frozen=True)
class State:
    coefficients: Tensor  # (chain, term)
    subjects: Tensor  # their effects: (chain, subject, random term)
    effects: ZeroMeanState
    errors: ZeroMeanState
    log_steps: Named  # (chain,)


@dataclass(frozen=True)
class MixedKernel(ZeroMeanKernel):
    response: Tensor  # (1 or chain, row)
    designs: Designs
    effects: ZeroMeanLaw
    errors: ZeroMeanLaw
    coefficient_sd: float

    @property
    def laws(self) -> dict[str, ZeroMeanLaw]:
        return {"effects": self.effects, "errors": self.errors}

    def sample_prior(self, chains: int, rng: Generator) -> State:
        effects, errors = self.effects.sample_prior(chains, rng), self.errors.sample_prior(chains, rng)
        coefficients = self.coefficient_sd * draws.normal(self.response, rng, (chains, self.designs.fixed.shape[1]))
        steps = {name: torch.zeros_like(coefficients[:, 0]) for name in ("coefficients", "subjects")}
        return State(coefficients, effects.simulate(len(self.designs.gram), rng).mT, effects, errors, steps)

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        noise = state.errors.simulate(self.response.shape[1], rng)
        effects, _ = state.effects.draw_labels(state.subjects.mT, rng)
        errors, _ = state.errors.draw_labels(noise, rng)
        response = self.designs.fitted(state.coefficients, state.subjects) + noise[:, 0]
        return replace(self, response=response), replace(state, effects=effects, errors=errors)

    def initial_state(self, chains: int, rng: Generator) -> State:
        effects, errors = self.effects.start(chains, rng), self.errors.start(chains, rng)
        sizes = ((effects, len(self.designs.gram)), (errors, self.response.shape[1]))
        (effects, first), (errors, second) = (mix.draw_labels(mix.simulate(rows, rng), rng) for mix, rows in sizes)
        return self.draw_block(
            replace(self.sample_prior(chains, rng), effects=effects, errors=errors), first, second, rng
        )

    @property
    def is_repeatable(self) -> bool:
        return self.designs.fixed.shape[1] <= fused.MOST_TERMS and fused.can_fuse(self.effects, self.errors)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        return self.repeat(state, 1, rng) if self.is_repeatable else self.plain_sweep(state, rng)

    def repeat(self, state: State, sweeps: int, rng: Generator) -> tuple[State, Named]:
        count = sweeps * passes_for(len(state.subjects), self.response.shape[1] + ROWS_PER_MIXTURE * len(self._growing))
        return fuse(partial(repeated, self.plain_sweep), partial(fused.sweeps, self), state.subjects, rng, state, count)

    def plain_sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """Walks with the labels summed out; both laws given their values; then the Gaussian block."""
        rates: Named = {}
        if isinstance(self.errors, CentredLaw):
            state, rates["subjects"] = self.walk_subjects(state, rng)
        if self._growing:
            state, rates["coefficients"] = self.walk_coefficients(state, rng)
        errors, by_row = self.errors.update(state.errors, self._residuals(state), rng)
        effects, by_subject = self.effects.update(state.effects, state.subjects.mT, rng)
        state = replace(state, effects=effects, errors=errors)
        if isinstance(self.effects, ConstrainedLaw):
            state, by_subject = self.jump((relocate, reweigh), self.effects, state, by_row, rng)
        state = self.draw_block(state, by_subject, by_row, rng)
        if isinstance(self.effects, NormalLaw):
            state = self.shear_effects(self.effects, state, by_row, rng)
        if isinstance(self.errors, CentredLaw):
            pull = self.designs.constant / self.coefficient_sd**2
            intercept = pull @ self.designs.constant, state.coefficients @ pull
            errors, amount = self.errors.slide(errors, errors.counts.clamp(max=1), *intercept, rng)
            state = replace(
                state, errors=errors, coefficients=state.coefficients - amount[:, None] * self.designs.constant
            )
        return state, rates

    def draw_block(self, state: State, by_subject: Tensor, by_row: Tensor, rng: Generator) -> State:
        """Draw the components' means μ, the coefficients β and the subjects' effects b_i, given the labels.

        Drawn in turn they would hardly move, so each is drawn with the later ones integrated out.
        """
        precision = state.errors.whitening[:, 0] ** 2
        weighted = (self.response - state.errors.means[..., 0].gather(1, by_row)) * precision[:, 0]
        block = GaussianBlock(self.designs, state.effects, by_subject, precision, weighted, self.coefficient_sd)
        effects = self.effects.draw_means(state.effects, *block.means_likelihood(), rng)
        coefficients = block.draw_coefficients(effects.means, rng)
        subjects = block.draw_subjects(effects.means, coefficients, rng)
        return replace(state, coefficients=coefficients, subjects=subjects, effects=effects)

    def shear_effects(self, law: NormalLaw, state: State, by_row: Tensor, rng: Generator) -> State:
        """Add a multiple of each random term's effects to each one's, its own too, and carry the covariance along.

        The effects pin a variance that the rows say little about, and this frees it (Yu and Meng 2011). The multiple is
        proposed from the rows' likelihood, so only the covariance's prior and the Jacobian are left to accept it.
        """
        designs, subjects, scale = self.designs, state.subjects, state.effects.hyper["scale"]
        weight, size = state.errors.whitening[:, 0] ** 2, subjects.shape[2]
        residuals = self._residuals(state)[:, 0] - state.errors.means[..., 0].gather(1, by_row)
        scores = weight * designs.by_subject(residuals[..., None] * designs.random)
        grams, identity = (
            weight[:, None] * designs.gram[..., -size:],
            torch.eye(size, dtype=scale.dtype, device=scale.device),
        )
        precision = state.effects.whitening[:, 0].mT @ state.effects.whitening[:, 0]
        for target, source in product(range(size), repeat=2):
            column, shear = subjects[..., source], identity[target, :, None] * identity[source]
            information = (grams[..., target, target] * column.square()).sum(1)
            amount = (
                (scores[..., target] * column).sum(1) + information.sqrt() * draws.normal(information, rng)
            ) / information
            stretch = 1 + amount * (target == source)
            inverse = identity - (amount / stretch)[:, None, None] * shear
            proposed = inverse.mT @ precision @ inverse
            log_ratio = (
                -(law.covariances.df + 1) * stretch.abs().log() - ((proposed - precision) * scale).sum((1, 2)) / 2
            )
            accepted = accepts(log_ratio, rng)
            change = torch.where(accepted, amount, 0)[:, None, None] * column[..., None]
            subjects, scores = subjects + change * identity[target], scores - change * grams[..., target]
            precision = choose(accepted, proposed, precision)
        whitening = whitening_of(precision)
        return replace(state, subjects=subjects, effects=replace(state.effects, whitening=whitening[:, None]))

    def walk_subjects(self, state: State, rng: Generator) -> tuple[State, Tensor]:
        """With the labels summed out, since narrow components pin whatever is drawn given them."""
        information = self.designs.gram[..., state.coefficients.shape[1] :].diagonal(dim1=1, dim2=2) + 1
        step = (state.log_steps["subjects"].exp() * _spread(state.errors))[:, None, None] * information.rsqrt()
        new = replace(state, subjects=state.subjects + step * draws.normal(state.subjects, rng))
        accepted = accepts(self._log_subjects(new) - self._log_subjects(state), rng)
        return replace(state, subjects=choose(accepted, new.subjects, state.subjects)), accepted.double().mean(1)

    def walk_coefficients(self, state: State, rng: Generator) -> tuple[State, Tensor]:
        """As `walk_subjects`. The effects take up what they can of the change, so that the rows hardly feel it."""
        designs, carried = self.designs, self.designs.carried.flatten(0, 1)
        within = designs.felt_gram / _spread(state.errors)[:, None, None] ** 2
        between = designs.carried_gram / _spread(state.effects)[:, None, None] ** 2
        change = draws.normal_from_precision(0 * state.coefficients, within + between, rng)
        change = state.log_steps["coefficients"].exp()[:, None] * change
        subjects = state.subjects + (change @ carried.T).view(state.subjects.shape)
        new = replace(state, coefficients=state.coefficients + change, subjects=subjects)
        before, after = (self.log_likelihood(each) + self._log_coefficients(each) for each in (state, new))
        accepted = accepts(after - before, rng)
        coefficients = choose(accepted, new.coefficients, state.coefficients)
        return replace(
            state, coefficients=coefficients, subjects=choose(accepted, subjects, state.subjects)
        ), accepted.double()

    def jump(
        self, moves: Sequence[Jump], law: ConstrainedLaw, state: State, by_row: Tensor, rng: Generator
    ) -> tuple[State, Tensor]:
        """Move the mixture and draw its labels with the effects integrated out, so `draw_block` must follow."""
        designs, mix, coefficients = self.designs, state.effects, state.coefficients
        weight = state.errors.whitening[:, 0] ** 2
        residuals = self.response - state.errors.means[..., 0].gather(1, by_row) - coefficients @ designs.fixed.T
        score = weight * designs.by_subject(residuals[..., None] * designs.random)
        evidence = Evidence.of(weight[:, None] * designs.gram[..., coefficients.shape[1] :], score, mix.whitening)
        if designs.shared is not None:
            scaled = designs.shared.T / self.coefficient_sd**2
            for move in moves:
                mix, handed = move(law, mix, evidence, Pull(designs.shared @ scaled, -coefficients @ scaled), rng)
                coefficients, evidence = coefficients + handed @ designs.shared, evidence.shifted(handed)
        labels = draws.categorical(mix.weights.log_masses[:, None] + evidence.at(mix.means).mT, 1, rng)[..., 0]
        mix = replace(mix, counts=mix.sums(labels, torch.ones_like(score[..., 0])))
        return replace(state, coefficients=coefficients, effects=mix), labels

    def tune(self, state: State, acceptance: Named, gain: float) -> State:
        steps = {name: tuned(state.log_steps[name], rate, TARGET_ACCEPTANCE, gain) for name, rate in acceptance.items()}
        return replace(state, log_steps=state.log_steps | steps)

    def record(self, state: State) -> Named:
        effects, errors = self.effects.offset(state.effects), self.errors.offset(state.errors)
        coefficients = state.coefficients + (effects[:, :1] + errors) * self.designs.constant
        return {"coefficients": coefficients, "subjects": state.subjects - effects[:, None]} | self.record_laws(state)

    def log_joint(self, state: State) -> Tensor:
        return self.log_laws(state) + self._log_coefficients(state)

    def log_likelihood(self, state: State) -> Tensor:
        return self._log_subjects(state).sum(1)

    def absorb(self, state: State, running: State, added: Named, rng: Generator) -> State:
        effects, _ = running.effects.draw_labels(running.subjects.mT, rng)
        return replace(running, effects=effects, errors=running.errors.draw_labels(self._residuals(running), rng)[0])

    def _residuals(self, state: State) -> Tensor:
        return (self.response - self.designs.fitted(state.coefficients, state.subjects))[:, None]

    def _log_subjects(self, state: State) -> Tensor:
        rows = self.designs.by_subject(state.errors.log_densities(self._residuals(state)))
        return rows + state.effects.log_densities(state.subjects.mT)

    def _log_coefficients(self, state: State) -> Tensor:
        return -state.coefficients.square().sum(1) / (2 * self.coefficient_sd**2)


def _spread(mix: ZeroMeanState) -> Tensor:
    """The standard deviation of the first column."""
    squares = (mix.means[..., 0] - mix.mean[:, :1]).square() + mix.whitening[..., 0, 0] ** -2
    return (mix.weights.log_masses.exp() * squares).sum(1).sqrt()

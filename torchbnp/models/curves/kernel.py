"""The sampler: Metropolis moves of the errors' parameters, and Gibbs draws of the rest."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.fused import can_fuse
from torchbnp.distributions.metropolis import accepts, choose, tuned
from torchbnp.distributions.scalar_priors import walk
from torchbnp.distributions.settings import GammaPrior
from torchbnp.models.curves import fused
from torchbnp.models.curves.ops.blocks.reference import Blocks, block_grams
from torchbnp.models.curves.prior import Prior, State
from torchbnp.models.curves.steps import (
    CARRY_STEP,
    INFORMATION,
    LONGEST_STEP,
    RATE_CARRIES,
    SHARED_WALKS,
    STRETCH_STEP,
    SUBJECT_WALKS,
    TARGET_ACCEPTANCE,
)
from torchbnp.ops.passes.fusion.reference import fuse
from torchbnp.ops.primitives.matrices.reference import whitening_of
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.runtime.constants import constant


class Scored(NamedTuple):
    state: State
    likelihoods: Tensor  # their logs: (chain, subject)


@dataclass(frozen=True)
class CurvesKernel(Kernel):
    response: Tensor  # (1 or chain, row)
    design: Tensor  # the spline's basis, 1 and the position: (row, basis)
    subject: Tensor  # (row,)
    counts: Tensor  # of rows: (subject,)
    blocks: Blocks
    prior: Prior

    @property
    def logarithms(self) -> int:
        """How many of a subject's parameters describe its errors."""
        return self.prior.mean.shape[1] - 2

    def sample_prior(self, chains: int, rng: Generator) -> State:
        return self.prior.sample(chains, rng)

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        errors = pad(torch.zeros_like(self._expected(state)), (0, 1))
        for bucket in self.blocks.buckets.values():
            factor = bucket.factor(self._rates(state), self.prior.nugget_of(state.shared))
            errors[:, bucket.rows] = factor @ draws.normal(factor, rng, (len(factor), *bucket.rows.shape))
        spreads = (self.prior.log_variances(state.subjects, state.shared) / 2).exp()
        return replace(self, response=self._expected(state) + spreads[:, self.subject] * errors[:, :-1]), state

    def initial_state(self, chains: int, rng: Generator) -> State:
        state = self.prior.sample(chains, rng)
        coefficients = self.prior.mean + 0.5 * draws.normal(state.coefficients, rng)
        whitening = (2 * (0.4 * draws.normal(state.whitening[..., 0], rng)).exp()).diag_embed()
        subjects = self.prior.covariates @ coefficients + 0.3 * draws.normal(state.subjects, rng)
        shared = 0.5 * draws.normal(state.shared, rng) - 1.5
        start = replace(state, coefficients=coefficients, whitening=whitening, subjects=subjects, shared=shared)
        return self.draw_lines(start, rng)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        if isinstance(self.prior.penalty, GammaPrior) and can_fuse(self.prior.nugget):
            return fuse(self.plain_sweep, partial(fused.sweep, self), state.shared, rng, state)
        return self.plain_sweep(state, rng)

    def plain_sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """Metropolis on the errors' parameters; then the spline and the lines; then the population."""
        residuals, rates = self.residuals(state), {}
        scored = self.score(state, residuals)
        if self.logarithms:
            for _ in range(SUBJECT_WALKS):
                scored, rates["subjects"] = self.walk_subjects(scored, residuals, rng)
            scored, rates["population"] = self.carry_subjects(scored, residuals, rng, 0)
            for rate in [*range(1, self.logarithms)] * RATE_CARRIES:
                scored, rates["spread"] = self.carry_subjects(scored, residuals, rng, rate)
        if self.prior.has_shared:
            for _ in range(SHARED_WALKS):
                scored, rates["shared"] = self.walk_shared(scored, residuals, rng)
        return self.draw_population(self.draw_lines(scored.state, rng), rng), rates

    def residuals(self, state: State) -> Tensor:
        return self.response - self._expected(state)

    def score(self, state: State, residuals: Tensor) -> Scored:
        gram, log_constant = self._grams(state, residuals[..., None])
        return Scored(state, log_constant - gram[..., 0, 0] / 2)

    def walk_subjects(self, old: Scored, residuals: Tensor, rng: Generator) -> tuple[Scored, Tensor]:
        """Every subject's log variance and rates at once, each accepted on its own.

        They are blurred, and drawn again from their prior given the blurred values (Titsias and Papaspiliopoulos
        2018). So the prior cancels, and the steps follow it however strong its correlations are.
        """
        state, size = old.state, self.logarithms
        precision, deviations = state.whitening.mT @ state.whitening, self.prior.deviations(state)
        information = constant(INFORMATION + INFORMATION[1:] * size, self.counts.device)[:size] * self.counts[:, None]
        sharpness = information * (-2 * state.log_steps["subjects"]).exp()[:, None, None]
        blurred = deviations[..., :size] + draws.normal(sharpness, rng) * sharpness.rsqrt()
        shift = sharpness * blurred - deviations[..., size:] @ precision[:, 0, size:, :size]
        drawn = draws.normal_from_precision(shift, precision[..., :size, :size] + sharpness.diag_embed(), rng)
        subjects = state.subjects + pad(drawn - deviations[..., :size], (0, 2))
        likelihoods = self.score(replace(state, subjects=subjects), residuals).likelihoods
        accepted = accepts(likelihoods - old.likelihoods, rng)
        state = replace(state, subjects=torch.where(accepted[..., None], subjects, state.subjects))
        return Scored(state, torch.where(accepted, likelihoods, old.likelihoods)), accepted.to(drawn.dtype).mean(1)

    def carry_subjects(self, old: Scored, residuals: Tensor, rng: Generator, which: int) -> tuple[Scored, Tensor]:
        """Change one logarithm's coefficients, spread and correlations, and carry the subjects along.

        Where the data say little about each subject, nothing drawn given the subjects moves far. Their deviations
        are multiplied by a matrix T, and Σ and D become TΣTᵀ and TDTᵀ. Of the prior, only D's and B's then change.
        """
        state, prior = old.state, self.prior
        coefficients = self._propose_coefficients(state, rng, which)
        log_stretch, transform, inverse = self._propose_transform(state, rng, which)
        whitened = state.whitening[:, 0] @ inverse
        whitening = whitening_of(whitened.mT @ whitened)
        new = replace(
            state,
            coefficients=coefficients,
            subjects=prior.covariates @ coefficients + prior.deviations(state) @ transform.mT,
            whitening=whitening[:, None],
            scale=transform @ state.scale @ transform.mT,
        )
        growth = ((new.scale - state.scale).diagonal(dim1=1, dim2=2) / prior.covariance.scale_mean).sum(1)
        gain = prior.covariance.scale_df * (log_stretch - growth / 2)
        gain = gain + prior.log_coefficients(coefficients) - prior.log_coefficients(state.coefficients)
        return self._decide(
            old, self.score(new, residuals), gain.masked_fill(whitening[:, 0, 0].isnan(), -torch.inf), rng
        )

    def walk_shared(self, old: Scored, residuals: Tensor, rng: Generator) -> tuple[Scored, Tensor]:
        """Random-walk Metropolis on the nugget, or on the common log variance."""
        state = old.state
        step = state.log_steps["shared"].exp() * 8 / len(self.subject) ** 0.5
        shared = state.shared + step * draws.normal(step, rng)
        gain = self.prior.log_shared(shared) - self.prior.log_shared(state.shared)
        return self._decide(old, self.score(replace(state, shared=shared), residuals), gain, rng)

    def draw_lines(self, state: State, rng: Generator) -> State:
        """The spline, the coefficients of the level and slope, and the subjects' own, as one normal block."""
        prior, size, chains = self.prior, self.design.shape[1] - 2, len(state.spline)
        columns = torch.cat([self.design.expand(len(self.response), -1, -1), self.response[..., None]], 2)
        gram, (own, offset) = self._grams(state, columns)[0], self._line_prior(state)
        precision, spline_rows, line_rows = (own.mT @ own)[:, None], gram[..., :size, :], gram[..., size:-1, :]

        # Less its regression on the covariates, a subject's line has the prior mean `centre`.
        centre = (
            -torch.linalg.solve_triangular(own, offset.mT, upper=False).mT
            - prior.covariates @ state.coefficients[..., -2:]
        )
        pull = (precision @ centre[..., None])[..., 0]
        spread = (
            prior.covariates[:, None, :, None] * torch.eye(2, dtype=own.dtype, device=own.device)[:, None]
        ).flatten(2)
        links = torch.cat([line_rows[..., :size], -precision @ spread, (line_rows[..., -1] + pull)[..., None]], 3)
        factor = torch.linalg.cholesky_ex(line_rows[..., size:-1] + precision).L
        solved = torch.linalg.solve_triangular(factor, links, upper=False).contiguous()

        system = -solved.flatten(1, 2).mT[:, :-1] @ solved.flatten(1, 2)
        totals, weights = spline_rows.sum(1), prior.sd[:, -2:].flatten() ** -2
        system[:, :size, :size] += totals[..., :size] + state.penalty[:, None, None] * (
            prior.differences.T @ prior.differences
        )
        system[:, :size, -1] += totals[..., -1]
        system[:, size:, size:-1] += spread.flatten(0, 1).T @ (precision @ spread).flatten(1, 2) + weights.diag_embed()
        system[:, size:, -1] += weights * prior.mean[:, -2:].flatten() - pull.flatten(1) @ spread.flatten(0, 1)
        fixed = draws.normal_from_precision(system[..., -1], system[..., :-1], rng)

        rest = solved[..., -1:] - solved[..., :-1] @ fixed[:, None, :, None]
        lines = torch.linalg.solve_triangular(factor.mT, rest + draws.normal(rest, rng), upper=True)[..., 0]
        coefficients = torch.cat([state.coefficients[..., :-2], fixed[:, size:].view(chains, -1, 2)], 2)
        subjects = torch.cat([state.subjects[..., :-2], lines], 2)
        return replace(state, spline=fixed[:, :size], coefficients=coefficients, subjects=subjects)

    def draw_population(self, state: State, rng: Generator) -> State:
        """Given the subjects and the spline."""
        state = self.draw_coefficients(state, rng)
        state = self.draw_covariance(state, rng)
        return self.draw_penalty(state, rng)

    def draw_coefficients(self, state: State, rng: Generator) -> State:
        """Draw B from its normal conditional: the multivariate regression of the subjects' θ_i on their covariates."""
        prior = self.prior
        precision = state.whitening[:, 0].mT @ state.whitening[:, 0]
        weights = prior.sd.flatten() ** -2
        gram = prior.covariates.T @ prior.covariates
        joint = (gram[:, None, :, None] * precision[:, None, :, None]).flatten(3).flatten(1, 2) + weights.diag_embed()
        shift = (prior.covariates.T @ state.subjects @ precision).flatten(1) + weights * prior.mean.flatten()
        return replace(state, coefficients=draws.normal_from_precision(shift, joint, rng).view(-1, *prior.mean.shape))

    def draw_covariance(self, state: State, rng: Generator) -> State:
        """Draw the Wishart scale D given Σ, and then Σ ~ InverseWishart(df + subjects, D + the deviations' scatter)."""
        deviations = self.prior.deviations(state)
        scatter = (deviations.mT @ deviations)[:, None]
        one = torch.ones_like(state.penalty[:, None])
        scale = self.prior.covariance.draw_scale(state.whitening, one, rng)
        whitening = self.prior.covariance.draw(scale, one * len(self.counts), scatter, rng)
        return replace(state, scale=scale, whitening=whitening)

    def draw_penalty(self, state: State, rng: Generator) -> State:
        """Draw λ ~ Gamma(shape + n / 2, rate + S / 2) for n second differences with sum of squares S, or walk."""
        prior, count = self.prior.penalty, len(self.prior.differences)
        squares = (state.spline @ self.prior.differences.T).square().sum(1)
        if isinstance(prior, GammaPrior):
            df = torch.full_like(squares, count + 2 * prior.shape)
            return replace(state, penalty=draws.chi_square(df, rng) / (squares + 2 * prior.rate))
        penalty = walk(prior, state.penalty, lambda new: (count * new.log() - squares * new) / 2, rng)
        return replace(state, penalty=penalty)

    def tune(self, state: State, acceptance: Named, gain: float) -> State:
        names = state.log_steps.keys() & acceptance
        steps = {name: tuned(state.log_steps[name], acceptance[name], TARGET_ACCEPTANCE, gain) for name in names}
        return replace(state, log_steps=state.log_steps | steps)

    def record(self, state: State) -> Named:
        record = {name: getattr(state, name) for name in ("spline", "penalty", "coefficients", "subjects")}
        record |= {"whitening": state.whitening[:, 0], "nugget": self.prior.nugget_of(state.shared)}
        return record | ({"log_variance": state.shared} if self.prior.common else {})

    def log_likelihood(self, state: State) -> Tensor:
        return self.score(state, self.residuals(state)).likelihoods.sum(1)

    def log_joint(self, state: State) -> Tensor:
        return self.prior.log_prob(state) + self.log_likelihood(state)

    def _expected(self, state: State) -> Tensor:
        level, slope = (state.subjects[..., place].index_select(1, self.subject) for place in (-2, -1))
        return state.spline @ self.design[:, :-2].T + level + slope * self.design[:, -1]

    def _rates(self, state: State) -> Tensor:
        return state.subjects[..., 1:-2].exp()

    def _grams(self, state: State, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Under each subject's error covariance, with the log of that normal's constant."""
        gram, log_determinants = block_grams(
            self._rates(state), self.prior.nugget_of(state.shared), columns, self.blocks
        )
        log_variances = self.prior.log_variances(state.subjects, state.shared)
        log_constant = -log_determinants / 2 - self.counts * (log_variances / 2 + LOG_ROOT_TWO_PI)
        return gram * (-log_variances).exp()[..., None, None], log_constant

    def _propose_coefficients(self, state: State, rng: Generator, which: int) -> Tensor:
        """Now and then a long step, since the data may say next to nothing about a rate."""
        prior, coefficients = self.prior, state.coefficients.clone()
        information = (prior.covariates.T * self.counts * INFORMATION[which > 0]) @ prior.covariates
        precision = information + (prior.sd[:, which] ** -2).diag_embed()
        length = CARRY_STEP * LONGEST_STEP ** (draws.uniform(state.shared, rng)[:, None] ** 4)
        coefficients[..., which] += length * draws.normal_from_precision(0 * coefficients[..., 0], precision, rng)
        return coefficients

    def _propose_transform(self, state: State, rng: Generator, which: int) -> tuple[Tensor, Tensor, Tensor]:
        """log |T|, T and its inverse, which is as likely to be proposed. T is the identity but for one row.

        That row stretches the parameter, and adds some of the others, with the inverse of their own covariance.
        """
        whitening = state.whitening[:, 0]
        own, noise = whitening[..., which], draws.normal(whitening[..., 0], rng)
        noise = noise - own * ((noise * own).sum(1) / own.square().sum(1))[:, None]
        shear = CARRY_STEP * (noise[:, None] @ whitening)[:, 0] / (INFORMATION[which > 0] * len(self.subject)) ** 0.5
        log_stretch = STRETCH_STEP * draws.normal(state.shared, rng) / len(self.counts) ** 0.5
        matrices = []
        for sign in (1, -1):
            matrix = torch.ones_like(own).diag_embed()
            matrix[:, which] = sign * shear * (sign * log_stretch[:, None] / 2).exp()
            matrix[:, which, which] = (sign * log_stretch).exp()
            matrices.append(matrix)
        return log_stretch, matrices[0], matrices[1]

    def _line_prior(self, state: State) -> tuple[Tensor, Tensor]:
        """W and u such that W × line + u is standard normal, given the subject's other parameters."""
        rows = state.whitening[:, 0, -2:]
        deviations = pad(state.subjects[..., :-2], (0, 2)) - self.prior.covariates @ state.coefficients
        return rows[..., -2:], deviations @ rows.mT

    def _decide(self, old: Scored, new: Scored, gain: Tensor, rng: Generator) -> tuple[Scored, Tensor]:
        accepted = accepts(gain + (new.likelihoods - old.likelihoods).sum(1), rng)
        return choose(accepted, new, old), accepted.to(gain.dtype)

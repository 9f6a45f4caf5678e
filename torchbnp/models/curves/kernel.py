"""The sampler. Metropolis moves see each subject's data with its level and slope integrated out."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import walk
from torchbnp.distributions.settings import GammaPrior
from torchbnp.inference.metropolis import accepts, choose, tuned
from torchbnp.kernel import Kernel
from torchbnp.models.curves.prior import Prior, State
from torchbnp.named import Named
from torchbnp.ops.allocation.reference import log_determinant
from torchbnp.ops.blocks.reference import Blocks, block_grams
from torchbnp.ops.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.runtime.constants import constant

SUBJECT_WALKS = 3
TARGET_ACCEPTANCE = 0.3
INFORMATION = (0.4, 0.06)  # rough, of one row about the log variance and a log rate; it only shapes the proposals


class Scored(NamedTuple):
    state: State
    marginals: Tensor  # each subject's log likelihood, with its level and slope integrated out: (chain, subject)


@dataclass(frozen=True)
class CurvesKernel(Kernel):
    response: Tensor  # (1 or chain, row)
    design: Tensor  # the spline's basis, 1 and the position: (row, basis)
    subject: Tensor  # (row,)
    counts: Tensor  # of rows: (subject,)
    blocks: Blocks
    prior: Prior

    fewest_chains: ClassVar[int] = 8  # by default; with fewer, most of a sweep's time is Python's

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
        """Metropolis on the errors' parameters; then the spline and the lines; then the population."""
        columns, rates = self.residual_columns(state), {}
        scored = self.score(state, columns)
        if self.logarithms:
            for _ in range(SUBJECT_WALKS):
                scored, rates["subjects"] = self.walk_subjects(scored, columns, rng)
            for stretched in range(self.logarithms > 1, self.logarithms):
                scored, rates["spread"] = self.carry_subjects(scored, columns, rng, stretched)
            scored, rates["population"] = self.carry_subjects(scored, columns, rng)
        if self.prior.has_shared:
            scored, rates["shared"] = self.walk_shared(scored, columns, rng)
        return self.draw_population(self.draw_lines(scored.state, rng), rng), rates

    def residual_columns(self, state: State) -> Tensor:
        """1, the position, and the response less the spline."""
        residuals = self.response - state.spline @ self.design[:, :-2].T
        return torch.cat([self.design[:, -2:].expand(len(residuals), -1, -1), residuals[..., None]], 2)

    def score(self, state: State, columns: Tensor) -> Scored:
        gram, log_constant = self._grams(state, columns)
        own, offset = self._line_prior(state)
        shift = gram[..., :2, 2] - offset @ own
        factor = torch.linalg.cholesky_ex(gram[..., :2, :2] + (own.mT @ own)[:, None]).L
        explained = torch.linalg.solve_triangular(factor, shift[..., None], upper=False).square().sum((2, 3))
        squares = gram[..., 2, 2] + offset.square().sum(2) - explained
        return Scored(state, log_constant - squares / 2 + log_determinant(own)[:, None] - log_determinant(factor))

    def walk_subjects(self, old: Scored, columns: Tensor, rng: Generator) -> tuple[Scored, Tensor]:
        """Every subject's log variance and rates at once, each accepted on its own."""
        state, size = old.state, self.logarithms
        whitening = state.whitening[:, 0, :size, :size]
        information = constant(INFORMATION + INFORMATION[1:] * size, self.counts.device)[:size] * self.counts[:, None]
        step = (information + whitening.square().sum(1)[:, None]).rsqrt() * state.log_steps["subjects"].exp()[
            :, None, None
        ]
        new = self.score(replace(state, subjects=state.subjects + pad(step * draws.normal(step, rng), (0, 2))), columns)
        before, after = (
            each.marginals - (self.prior.deviations(each.state)[..., :size] @ whitening.mT).square().sum(2) / 2
            for each in (old, new)
        )
        accepted = accepts(after - before, rng)
        state = replace(state, subjects=choose(accepted, new.state.subjects, state.subjects))
        return Scored(state, torch.where(accepted, new.marginals, old.marginals)), accepted.to(step.dtype).mean(1)

    def carry_subjects(
        self, old: Scored, columns: Tensor, rng: Generator, stretched: int | None = None
    ) -> tuple[Scored, Tensor]:
        """Change one logarithm's coefficient or spread, and carry the subjects along.

        Where the data say little about each subject, nothing drawn given the subjects moves far. That holds most of
        all for the rates' spreads, so the one to be `stretched` may be given.
        """
        state, prior, (terms, size) = old.state, self.prior, self.prior.mean.shape
        which, term, stretching, length = draws.uniform(state.shared, rng, (4, len(state.shared)))
        amount = 0.05 * 40**length * draws.normal(length, rng)
        chosen = (which * self.logarithms).long()
        if stretched is not None:
            amount = 6**length * draws.normal(length, rng) / len(self.counts) ** 0.5
            chosen, stretching = torch.full_like(chosen, stretched), torch.zeros_like(stretching)
        amount = one_hot(chosen, size) * amount[:, None]
        log_stretch = amount * (stretching < 0.5)[:, None]
        coefficients = (
            state.coefficients + one_hot((term * terms).long(), terms)[..., None] * (amount - log_stretch)[:, None]
        )
        stretch = log_stretch.exp()[:, None]
        subjects = prior.covariates @ coefficients + stretch * prior.deviations(state)
        new = replace(state, coefficients=coefficients, subjects=subjects, whitening=state.whitening / stretch[:, None])
        before, after = (
            prior.log_coefficients(each.coefficients)
            - (each.whitening[:, 0] @ state.scale * each.whitening[:, 0]).sum((1, 2)) / 2
            for each in (state, new)
        )
        return self._decide(
            old, self.score(new, columns), after - before - prior.covariance.df * log_stretch.sum(1), rng
        )

    def walk_shared(self, old: Scored, columns: Tensor, rng: Generator) -> tuple[Scored, Tensor]:
        """Random-walk Metropolis on the nugget, or on the common log variance."""
        state = old.state
        shared = state.shared + state.log_steps["shared"].exp() * 8 / len(self.subject) ** 0.5 * draws.normal(
            state.shared, rng
        )
        gain = self.prior.log_shared(shared) - self.prior.log_shared(state.shared)
        return self._decide(old, self.score(replace(state, shared=shared), columns), gain, rng)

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
        gram, log_constant = self._grams(state, (self.response - self._expected(state))[..., None])
        return (log_constant - gram[..., 0, 0] / 2).sum(1)

    def log_joint(self, state: State) -> Tensor:
        return self.prior.log_prob(state) + self.log_likelihood(state)

    def _expected(self, state: State) -> Tensor:
        lines = (state.subjects[:, self.subject, -2:] * self.design[:, -2:]).sum(2)
        return state.spline @ self.design[:, :-2].T + lines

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

    def _line_prior(self, state: State) -> tuple[Tensor, Tensor]:
        """W and u such that W × line + u is standard normal, given the subject's other parameters."""
        rows = state.whitening[:, 0, -2:]
        deviations = pad(state.subjects[..., :-2], (0, 2)) - self.prior.covariates @ state.coefficients
        return rows[..., -2:], deviations @ rows.mT

    def _decide(self, old: Scored, new: Scored, gain: Tensor, rng: Generator) -> tuple[Scored, Tensor]:
        accepted = accepts(gain + (new.marginals - old.marginals).sum(1), rng)
        return choose(accepted, new, old), accepted.to(gain.dtype)

"""Errors that are censored, or that follow a Dirichlet process mixture of normals with one variance.

Given each row's exact value and its component, the regression is a Gaussian one again. Both reach it as an offset.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI, log_normal_mass, truncated_normal_quantile
from torchbnp.regression.moves import Parameters
from torchbnp.zero_mean.base import ZeroMeanState
from torchbnp.zero_mean.centred import CentredLaw


@dataclass(frozen=True)
class Errors:
    wide: Tensor  # the rows whose values are known only to lie in an interval
    lower: Tensor  # of those: (1 or chain, wide row)
    upper: Tensor
    law: CentredLaw | None  # None for normal errors
    constant: Tensor  # the combination of the first fixed effects that is 1 in every row
    constant_precisions: Tensor  # of those effects' priors

    def update(
        self, now: Parameters, mix: ZeroMeanState | None, values: Tensor, predictor: Tensor, rng: Generator
    ) -> tuple[Parameters, ZeroMeanState | None, Tensor]:
        """values: as the family holds them, which mean nothing in the wide rows. Returns the offset too."""
        residuals = values - predictor
        errors = residuals.clone()
        if len(self.wide):
            errors[:, self.wide] = self.draw_wide(now, mix, predictor, rng)
        if self.law is None or mix is None:
            return now, mix, residuals - errors
        mix, labels = self.law.update(mix, errors[:, None], rng)
        now, mix = self.slide(now, mix, rng)
        return self.with_spread(now, mix), mix, residuals - errors + mix.means[..., 0].gather(1, labels)

    def draw_wide(self, now: Parameters, mix: ZeroMeanState | None, predictor: Tensor, rng: Generator) -> Tensor:
        """A component by the mass that it gives the interval, and then the error from it."""
        lower, upper = self._standard_bounds(now, mix, predictor)
        centres: Tensor | float = 0.0
        if mix is not None:
            labels = draws.categorical(mix.weights.log_masses[:, None] + log_normal_mass(lower, upper), 1, rng)
            lower, upper = lower.gather(2, labels), upper.gather(2, labels)
            centres = mix.means[..., 0].gather(1, labels[..., 0])
        return centres + now.gaps * truncated_normal_quantile(lower, upper, draws.uniform(lower, rng))[..., 0]

    def slide(self, now: Parameters, mix: ZeroMeanState, rng: Generator) -> tuple[Parameters, ZeroMeanState]:
        """Move an amount from the intercept to all the components, which the likelihood cannot notice."""
        assert self.law
        effects = now.effects.clone()
        fixed = effects[:, : len(self.constant)]
        weighted = self.constant * self.constant_precisions
        mix, amount = self.law.slide(mix, torch.ones_like(mix.counts), weighted @ self.constant, fixed @ weighted, rng)
        fixed -= amount[:, None] * self.constant
        return replace(now, effects=effects), mix

    def with_spread(self, now: Parameters, mix: ZeroMeanState | None) -> Parameters:
        """A mixture's sd within its components is the family's."""
        return now if mix is None else replace(now, gaps=(mix.hyper["within"] / 2).exp()[:, None])

    def log_likelihood(self, now: Parameters, mix: ZeroMeanState | None, values: Tensor, predictor: Tensor) -> Tensor:
        """With the components summed out."""
        spread = now.gaps[..., None]
        centres = 0.0 if mix is None else mix.means.mT
        terms = -(((values - predictor)[..., None] - centres) / spread).square() / 2 - spread.log() - LOG_ROOT_TWO_PI
        terms[:, self.wide] = log_normal_mass(*self._standard_bounds(now, mix, predictor))
        return (terms if mix is None else terms + mix.weights.log_masses[:, None]).logsumexp(2).sum(1)

    def simulate(
        self, now: Parameters, mix: ZeroMeanState | None, predictor: Tensor, rng: Generator
    ) -> tuple[Self, Tensor]:
        """New values. Of a wide row, all that is seen is the side of its finite limit on which the value falls."""
        errors = now.gaps * draws.normal(predictor, rng) if mix is None else mix.simulate(predictor.shape[1], rng)[:, 0]
        values = predictor + errors
        limit = torch.where(self.lower.isfinite(), self.lower, self.upper)
        is_above = values[:, self.wide] > limit
        values[:, self.wide] = limit
        lower, upper = torch.where(is_above, limit, -torch.inf), torch.where(is_above, torch.inf, limit)
        return replace(self, lower=lower, upper=upper), values

    def _standard_bounds(self, now: Parameters, mix: ZeroMeanState | None, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """Of each wide row under each component: (chain, wide row, component)."""
        centres = predictor[:, self.wide, None] + (0.0 if mix is None else mix.means.mT)
        spread = now.gaps[..., None]
        return (self.lower[..., None] - centres) / spread, (self.upper[..., None] - centres) / spread

"""The model's parameters and their prior."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.components.covariances import CovariancePrior, inverse_factor
from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import constrain, distribution_of, unconstrain, unconstrained_log_prob
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.rows.allocation.reference import log_determinant


@dataclass(frozen=True)
class State:
    """A subject's parameters are its log variance and log rates, if it has its own, and then its level and slope."""

    spline: Tensor  # (chain, basis − 2)
    penalty: Tensor  # (chain,)
    coefficients: Tensor  # (chain, term, parameter)
    whitening: Tensor  # of the parameters' covariance between subjects: (chain, 1, parameter, parameter)
    scale: Tensor  # of that covariance's prior
    subjects: Tensor  # (chain, subject, parameter)
    shared: Tensor  # the nugget's logit, or the common log variance: (chain,)
    log_steps: dict[str, Tensor]  # (chain,)


@dataclass(frozen=True)
class Prior:
    covariates: Tensor  # (subject, term)
    mean: Tensor  # of the coefficients: (term, parameter)
    sd: Tensor
    covariance: CovariancePrior
    differences: Tensor  # the spline's second ones: (basis − 2, basis − 2)
    penalty: ScalarPrior
    nugget: ScalarPrior | float
    common: tuple[float, float] | None  # the mean and sd of a common log variance

    @property
    def has_shared(self) -> bool:
        return self.common is not None or isinstance(self.nugget, ScalarPrior)

    def nugget_of(self, shared: Tensor) -> Tensor:
        if isinstance(self.nugget, ScalarPrior):
            return constrain(self.nugget, shared)
        return torch.full_like(shared, self.nugget)

    def log_variances(self, subjects: Tensor, shared: Tensor) -> Tensor:
        return shared[:, None].expand(-1, subjects.shape[1]) if self.common else subjects[..., 0]

    def deviations(self, state: State) -> Tensor:
        return state.subjects - self.covariates @ state.coefficients

    def sample(self, chains: int, rng: Generator) -> State:
        shared = draws.normal(self.mean, rng, (chains,))
        with seeded_from(rng):
            scale, whitening = self.covariance.sample_prior(chains, 1)
            penalty = distribution_of(self.penalty, shared.device).sample((chains,)).to(shared)
            if isinstance(self.nugget, ScalarPrior):
                shared = unconstrain(self.nugget, distribution_of(self.nugget, shared.device).sample((chains,)))
        spline = draws.normal(shared, rng, (chains, len(self.differences))) @ self.differences.inverse().T
        coefficients = self.mean + self.sd * draws.normal(shared, rng, (chains, *self.mean.shape))
        expected = self.covariates @ coefficients
        subjects = expected + draws.normal(expected, rng) @ inverse_factor(whitening[:, 0]).mT
        steps = {name: torch.zeros_like(shared) for name in ("subjects", "shared")}
        shared = self.common[0] + self.common[1] * shared if self.common else shared
        return State(spline / penalty[:, None].sqrt(), penalty, coefficients, whitening, scale, subjects, shared, steps)

    def log_coefficients(self, coefficients: Tensor) -> Tensor:
        return dist.Normal(self.mean, self.sd, validate_args=False).log_prob(coefficients).sum((1, 2))

    def log_shared(self, shared: Tensor) -> Tensor:
        if isinstance(self.nugget, ScalarPrior):
            return unconstrained_log_prob(self.nugget, self.nugget_of(shared))
        return -((shared - self.common[0]) / self.common[1]).square() / 2 if self.common else 0 * shared

    def log_prob(self, state: State) -> Tensor:
        whitened = self.deviations(state) @ state.whitening[:, 0].mT
        subjects = len(self.covariates) * log_determinant(state.whitening[:, 0])
        subjects = subjects - (whitened.square() / 2 + LOG_ROOT_TWO_PI).sum((1, 2))
        steps = dist.Normal(0, state.penalty[:, None].rsqrt(), validate_args=False)
        spline = steps.log_prob(state.spline @ self.differences.T).sum(1)
        spline = spline + distribution_of(self.penalty, spline.device).log_prob(state.penalty)
        population = self.log_coefficients(state.coefficients) + self.covariance.log_prior(state.scale, state.whitening)
        return subjects + spline + population + self.log_shared(state.shared)

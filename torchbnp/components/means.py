"""Component means that are common to all periods, or follow a vector autoregression through them."""

from dataclasses import dataclass, replace

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import uniform_or_fixed
from torchbnp.distributions.wishart import InverseWishartWhitening
from torchbnp.ops.allocation import Allocation, log_determinant
from torchbnp.ops.paths import PathPrior, draw_paths
from torchbnp.ops.random import new_key


@dataclass(frozen=True)
class Means:
    values: Tensor  # μ: (chain, period, component, column); one period if the means are common
    intercept: Tensor  # m: (chain, column)
    persistence: Tensor  # the diagonal of Θ, zero for common means: (chain, column)
    whitening: Tensor  # the inverse Cholesky factor of V: (chain, column, column)


@dataclass(frozen=True)
class CommonMeans:
    """μ_k ~ N(m, V), with m normal and V inverse Wishart. Tensors are (column,), and variances are diagonals."""

    intercept_mean: Tensor
    intercept_variance: Tensor
    innovation_df: float
    innovation_scale: Tensor

    def sample_prior(self, chains: int, components: int) -> Means:
        """Draw from the global generator."""
        intercept, whitening = (prior.sample((chains,)) for prior in self._hyperpriors())
        noise = dist.Normal(intercept.new_zeros(()), 1).sample((chains, 1, components, intercept.shape[1]))
        values = intercept[:, None, None] + noise @ whitening.inverse().mT[:, None]
        return Means(values, intercept, torch.zeros_like(intercept), whitening)

    def log_prior(self, state: Means) -> Tensor:
        return self._log_density(state, state.values - state.intercept[:, None, None])

    def update(self, state: Means, allocation: Allocation, whitening: Tensor, rng: Generator) -> Means:
        """Draw every μ_k from its normal full conditional: a path of one period that holds all the rows."""
        precision = state.whitening.mT @ state.whitening
        prior = PathPrior(state.intercept, precision, state.intercept, state.persistence, precision)
        counts, totals = allocation.counts.sum(1, keepdim=True), allocation.totals.sum(1, keepdim=True)
        return replace(state, values=draw_paths(counts, totals, whitening, prior, new_key(counts, rng)))

    def update_hyperparameters(self, state: Means, occupied: Tensor, rng: Generator) -> Means:
        """Draw V and then m given the occupied components. The empty ones are integrated out: `update` must follow."""
        values = state.values[:, 0] * occupied[..., None]
        count = occupied.sum(1)
        whitening = self._draw_innovation(values - state.intercept[:, None] * occupied[..., None], count, rng)
        shift, precision = self._intercept_posterior(whitening.mT @ whitening, values.sum(1), count)
        return replace(state, intercept=draws.normal_from_precision(shift, precision, rng), whitening=whitening)

    def _hyperpriors(self) -> tuple[dist.TorchDistribution, dist.TorchDistribution]:
        intercept = dist.Normal(self.intercept_mean, self.intercept_variance.sqrt(), validate_args=False).to_event(1)
        return intercept, InverseWishartWhitening(self.innovation_df, self.innovation_scale.diag_embed())

    def _log_density(self, state: Means, innovations: Tensor) -> Tensor:
        """Of m, V and innovations (chain, period, component, column) that are N(0, V)."""
        intercept, whitening = self._hyperpriors()
        whitened = innovations.flatten(1, 2) @ state.whitening.mT
        each = dist.Normal(whitened.new_zeros(()), 1, validate_args=False).log_prob(whitened).sum((1, 2))
        jacobian = whitened.shape[1] * log_determinant(state.whitening)
        return each + jacobian + intercept.log_prob(state.intercept) + whitening.log_prob(state.whitening)

    def _draw_innovation(self, residuals: Tensor, count: Tensor, rng: Generator) -> Tensor:
        """V ~ InverseWishart(df + count, scale + residualsᵀresiduals), as its whitening."""
        scale = self.innovation_scale.diag_embed() + residuals.mT @ residuals
        return draws.inverse_wishart_whitening(self.innovation_df + count[:, None], scale[:, None], rng)[:, 0]

    def _intercept_posterior(self, precision: Tensor, total: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """Precision × mean, and precision, of m given `count` draws of N(m, precision⁻¹) that sum to `total`."""
        shift = self.intercept_mean / self.intercept_variance + (precision @ total[..., None])[..., 0]
        return shift, (1 / self.intercept_variance).diag_embed() + count[:, None, None] * precision


@dataclass(frozen=True)
class AutoregressiveMeans(CommonMeans):
    """μ_{k,1} ~ N(m_0, V_0) and μ_{k,t} ~ N(m + Θμ_{k,t−1}, V), with Θ diagonal and uniform between two bounds."""

    periods: int
    persistence: tuple[float, float]
    initial_mean: Tensor
    initial_variance: Tensor

    def sample_prior(self, chains: int, components: int) -> Means:
        steps = super().sample_prior(chains, components * self.periods)
        persistence = uniform_or_fixed(*self.persistence, steps.intercept).sample(steps.intercept.shape)
        path = [self._initial_prior().sample((chains, components))]
        for step in steps.values[:, 0].split(components, 1)[1:]:
            path.append(step + persistence[:, None] * path[-1])
        return replace(steps, values=torch.stack(path, 1), persistence=persistence)

    def log_prior(self, state: Means) -> Tensor:
        return (
            self._log_density(state, self._innovations(state))
            + self._initial_prior().log_prob(state.values[:, 0]).sum(1)
            + uniform_or_fixed(*self.persistence, state.values).log_prob(state.persistence).sum(1)
        )

    def update(self, state: Means, allocation: Allocation, whitening: Tensor, rng: Generator) -> Means:
        """Draw every component's whole path from its normal full conditional."""
        precision = state.whitening.mT @ state.whitening
        initial = self.initial_mean.expand_as(state.intercept), (1 / self.initial_variance).diag().expand_as(precision)
        prior = PathPrior(*initial, state.intercept, state.persistence, precision)
        values = draw_paths(allocation.counts, allocation.totals, whitening, prior, new_key(precision, rng))
        return Means(values, state.intercept, state.persistence, state.whitening)

    def update_hyperparameters(self, state: Means, occupied: Tensor, rng: Generator) -> Means:
        """Draw V, then Θ with m integrated out, then m, given the occupied components: `update` must follow."""
        mask = occupied[:, None, :, None]
        count = occupied.sum(1) * (self.periods - 1)
        whitening = self._draw_innovation((self._innovations(state) * mask).flatten(1, 2), count, rng)
        precision = whitening.mT @ whitening

        values = state.values * mask
        before, after = values[:, :-1].flatten(1, 2), values[:, 1:].flatten(1, 2)
        shift, intercept_precision = self._intercept_posterior(precision, after.sum(1), count)
        cross = precision * before.sum(1, keepdim=True)  # the block of the joint precision that links m to Θ
        lowest, highest = self.persistence
        if self.periods == 1 or lowest == highest:
            persistence = lowest + (highest - lowest) * draws.uniform(state.persistence, rng)
        else:
            projection = torch.linalg.solve_ex(intercept_precision, cross).result
            own_precision = precision * (before.mT @ before) - cross.mT @ projection
            own_shift = (precision * (before.mT @ after)).sum(2, keepdim=True) - projection.mT @ shift[..., None]
            mean = torch.linalg.solve_ex(own_precision, own_shift).result[..., 0]
            persistence = draws.box_normal_gibbs(state.persistence, mean, own_precision, self.persistence, rng)
        shift = shift - (cross @ persistence[..., None])[..., 0]
        return Means(state.values, draws.normal_from_precision(shift, intercept_precision, rng), persistence, whitening)

    def _initial_prior(self) -> dist.TorchDistribution:
        return dist.Normal(self.initial_mean, self.initial_variance.sqrt(), validate_args=False).to_event(1)

    @staticmethod
    def _innovations(state: Means) -> Tensor:
        expected = state.intercept[:, None, None] + state.persistence[:, None, None] * state.values[:, :-1]
        return state.values[:, 1:] - expected

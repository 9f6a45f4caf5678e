"""Component means that are common to all periods, or follow a vector autoregression through them."""

from dataclasses import dataclass, replace
from functools import partial

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import bounded_prior, walk
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.distributions.wishart import InverseWishartWhitening
from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.rows.allocation.reference import log_determinant


@dataclass(frozen=True)
class MeanHyperparameters:
    """The hyperparameters of the means μ, which are (chain, period, component, column), with one period if common."""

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

    def sample_prior(self, chains: int, components: int) -> tuple[MeanHyperparameters, Tensor]:
        """Draw the hyperparameters and the means from the global generator."""
        intercept, whitening = (prior.sample() for prior in self._hyperpriors(chains))
        noise = dist.Normal(intercept.new_zeros(()), 1).sample((chains, 1, components, intercept.shape[1]))
        means = intercept[:, None, None] + noise @ whitening.inverse().mT[:, None]
        return MeanHyperparameters(intercept, torch.zeros_like(intercept), whitening), means

    def log_prior(self, hyper: MeanHyperparameters, means: Tensor) -> Tensor:
        return self._log_density(hyper, means - hyper.intercept[:, None, None])

    def for_ops(self, hyper: MeanHyperparameters) -> PathPrior:
        """Common means are paths of one period."""
        precision = hyper.whitening.mT @ hyper.whitening
        return PathPrior(hyper.intercept, precision, hyper.intercept, hyper.persistence, precision)

    def draw_hyper(
        self, hyper: MeanHyperparameters, means: Tensor, occupied: Tensor, rng: Generator
    ) -> MeanHyperparameters:
        """Draw V, then m, given the occupied components. Empty ones are integrated out, so must be redrawn next."""
        values = means[:, 0] * occupied[..., None]
        count = occupied.sum(1)
        whitening = self._draw_innovation(values - hyper.intercept[:, None] * occupied[..., None], count, rng)
        shift, precision = self._intercept_posterior(whitening.mT @ whitening, values.sum(1), count)
        return MeanHyperparameters(draws.normal_from_precision(shift, precision, rng), hyper.persistence, whitening)

    def along_translation(self, hyper: MeanHyperparameters, means: Tensor) -> tuple[Tensor, Tensor]:
        """The prior of δ in `translated`, as precision × mean and precision, each (chain, column)."""
        slope = 1 - hyper.persistence
        pull = slope * (self.intercept_mean - hyper.intercept) / self.intercept_variance
        return pull, slope.square() / self.intercept_variance

    @staticmethod
    def translated(hyper: MeanHyperparameters, means: Tensor, step: Tensor) -> tuple[MeanHyperparameters, Tensor]:
        """Every mean moves by the step δ, and m by (1 − Θ) δ, which leaves the innovations as they are."""
        return replace(hyper, intercept=hyper.intercept + (1 - hyper.persistence) * step), means + step[:, None, None]

    def fixed_distribution(self) -> dist.TorchDistribution:
        """Of a component's mean, with m and V held at their prior means."""
        variance = self.innovation_scale / (self.innovation_df - len(self.intercept_mean) - 1)
        return dist.Normal(self.intercept_mean, variance.sqrt()).to_event(1)

    def intercept_prior(self) -> dist.TorchDistribution:
        """Of m."""
        return dist.Normal(self.intercept_mean, self.intercept_variance.sqrt()).to_event(1)

    def _hyperpriors(self, chains: int) -> tuple[dist.TorchDistribution, dist.TorchDistribution]:
        mean, spread = self.intercept_mean.expand(chains, -1), self.intercept_variance.sqrt()
        intercept = dist.Normal(mean, spread, validate_args=False).to_event(1)
        return intercept, InverseWishartWhitening(self.innovation_df, self._scale(chains))

    def _scale(self, chains: int) -> Tensor:
        return self.innovation_scale.diag_embed().expand(chains, -1, -1)

    def _log_density(self, hyper: MeanHyperparameters, innovations: Tensor) -> Tensor:
        """Of m, V and innovations (chain, period, component, column) that are N(0, V)."""
        intercept, whitening = self._hyperpriors(len(innovations))
        whitened = innovations.flatten(1, 2) @ hyper.whitening.mT
        each = (
            dist.Normal(whitened.new_zeros(()), whitened.new_ones(()), validate_args=False)
            .log_prob(whitened)
            .sum((1, 2))
        )
        jacobian = whitened.shape[1] * log_determinant(hyper.whitening)
        return each + jacobian + intercept.log_prob(hyper.intercept) + whitening.log_prob(hyper.whitening)

    def _draw_innovation(self, residuals: Tensor, count: Tensor, rng: Generator) -> Tensor:
        """V ~ InverseWishart(df + count, scale + residualsᵀresiduals), as its whitening."""
        scale = self._scale(len(count)) + residuals.mT @ residuals
        return draws.inverse_wishart_whitening(self.innovation_df + count, scale, rng)

    def _intercept_posterior(self, precision: Tensor, total: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """Precision × mean, and precision, of m given `count` draws of N(m, precision⁻¹) that sum to `total`."""
        shift = self.intercept_mean / self.intercept_variance + (precision @ total[..., None])[..., 0]
        return shift, (1 / self.intercept_variance).diag_embed() + count[:, None, None] * precision


@dataclass(frozen=True)
class GroupMeans(CommonMeans):
    """Each group has its own hyperprior: vectors are (group, column), and variances are full matrices.

    The batch axis runs through the groups of one chain and then those of the next.
    """

    def intercept_prior(self) -> dist.TorchDistribution:
        return dist.MultivariateNormal(self.intercept_mean, self.intercept_variance)

    def _hyperpriors(self, chains: int) -> tuple[dist.TorchDistribution, dist.TorchDistribution]:
        factor = _tiled(torch.linalg.cholesky_ex(self.intercept_variance).L, chains)
        intercept = dist.MultivariateNormal(_tiled(self.intercept_mean, chains), scale_tril=factor, validate_args=False)
        return intercept, InverseWishartWhitening(self.innovation_df, self._scale(chains))

    def _scale(self, chains: int) -> Tensor:
        return _tiled(self.innovation_scale, chains)

    def by_mixture(self, mixtures: int) -> tuple[Tensor, Tensor, Tensor]:
        """The precision × mean and the precision of each m's prior, and the scale of each V's."""
        precision = torch.linalg.inv_ex(self.intercept_variance).inverse
        shift = (precision * self.intercept_mean[:, None]).sum(2)
        return _tiled(shift, mixtures), _tiled(precision, mixtures), self._scale(mixtures)

    def _intercept_posterior(self, precision: Tensor, total: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        shift, own, _ = self.by_mixture(len(count))
        return shift + (precision @ total[..., None])[..., 0], own + count[:, None, None] * precision


def _log_normal_kernel(shift: Tensor, precision: Tensor, value: Tensor) -> Tensor:
    return value * (shift - precision * value / 2)


def _tiled(by_group: Tensor, chains: int) -> Tensor:
    return by_group.expand(chains // len(by_group), *by_group.shape).flatten(0, 1)


@dataclass(frozen=True)
class AutoregressiveMeans(CommonMeans):
    """μ_{k,1} ~ N(m_0, V_0) and μ_{k,t} ~ N(m + Θμ_{k,t−1}, V), with Θ diagonal."""

    periods: int
    persistence: tuple[float, float] | ScalarPrior  # of each entry of Θ; a pair is a uniform prior's bounds
    initial_mean: Tensor
    initial_variance: Tensor

    def sample_prior(self, chains: int, components: int) -> tuple[MeanHyperparameters, Tensor]:
        hyper, steps = super().sample_prior(chains, components * self.periods)
        persistence = bounded_prior(self.persistence, steps).sample(hyper.intercept.shape)
        path = [self._initial_prior().sample((chains, components))]
        for step in steps[:, 0].split(components, 1)[1:]:
            path.append(step + persistence[:, None] * path[-1])
        return replace(hyper, persistence=persistence), torch.stack(path, 1)

    def log_prior(self, hyper: MeanHyperparameters, means: Tensor) -> Tensor:
        return (
            self._log_density(hyper, self._innovations(hyper, means))
            + self._initial_prior().log_prob(means[:, 0]).sum(1)
            + bounded_prior(self.persistence, means).log_prob(hyper.persistence).sum(1)
        )

    def for_ops(self, hyper: MeanHyperparameters) -> PathPrior:
        prior = super().for_ops(hyper)
        initial_precision = (1 / self.initial_variance).diag().expand_as(prior.precision)
        return prior._replace(
            initial_mean=self.initial_mean.expand_as(hyper.intercept), initial_precision=initial_precision
        )

    def draw_hyper(
        self, hyper: MeanHyperparameters, means: Tensor, occupied: Tensor, rng: Generator
    ) -> MeanHyperparameters:
        """Draw V, then Θ with m integrated out, then m, given the occupied components."""
        mask = occupied[:, None, :, None]
        count = occupied.sum(1) * (self.periods - 1)
        whitening = self._draw_innovation((self._innovations(hyper, means) * mask).flatten(1, 2), count, rng)
        precision = whitening.mT @ whitening

        values = means * mask
        before, after = values[:, :-1].flatten(1, 2), values[:, 1:].flatten(1, 2)
        shift, intercept_precision = self._intercept_posterior(precision, after.sum(1), count)
        cross = precision * before.sum(1, keepdim=True)  # the block of the joint precision that links m to Θ
        projection = torch.linalg.solve_ex(intercept_precision, cross).result
        own_precision = precision * (before.mT @ before) - cross.mT @ projection
        own_shift = (precision * (before.mT @ after)).sum(2, keepdim=True) - projection.mT @ shift[..., None]
        persistence = self._draw_persistence(hyper.persistence, own_shift, own_precision, rng)
        shift = shift - (cross @ persistence[..., None])[..., 0]
        return MeanHyperparameters(draws.normal_from_precision(shift, intercept_precision, rng), persistence, whitening)

    def along_translation(self, hyper: MeanHyperparameters, means: Tensor) -> tuple[Tensor, Tensor]:
        pull, precision = super().along_translation(hyper, means)
        pull = pull + (self.initial_mean - means[:, 0]).sum(1) / self.initial_variance
        return pull, precision + means.shape[2] / self.initial_variance

    def _draw_persistence(self, current: Tensor, shift: Tensor, precision: Tensor, rng: Generator) -> Tensor:
        """Each entry of Θ in turn, from its prior times a normal likelihood. shift: precision × mean, as a column."""
        if isinstance(self.persistence, ScalarPrior):
            entries = list(current.unbind(1))
            for j in range(len(entries)):
                own = precision[:, j, j]
                pull = shift[:, j, 0] - (precision[:, j] * torch.stack(entries, 1)).sum(1) + own * entries[j]
                entries[j] = walk(self.persistence, entries[j], partial(_log_normal_kernel, pull, own), rng)
            return torch.stack(entries, 1)
        lowest, highest = self.persistence
        if self.periods == 1 or lowest == highest:
            return lowest + (highest - lowest) * draws.uniform(current, rng)
        mean = torch.linalg.solve_ex(precision, shift).result[..., 0]
        return draws.box_normal_gibbs(current, mean, precision, self.persistence, rng)

    def _initial_prior(self) -> dist.TorchDistribution:
        return dist.Normal(self.initial_mean, self.initial_variance.sqrt(), validate_args=False).to_event(1)

    @staticmethod
    def _innovations(hyper: MeanHyperparameters, means: Tensor) -> Tensor:
        expected = hyper.intercept[:, None, None] + hyper.persistence[:, None, None] * means[:, :-1]
        return means[:, 1:] - expected

"""Base measures for the means of normal components, each with the update of the atoms that goes with it."""

from dataclasses import dataclass
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.covariances import CovariancePrior, covariance_of
from torchbnp.components.means import CommonMeans, MeanHyperparameters
from torchbnp.distributions import draws
from torchbnp.ops.atoms.conjugate.reference import ConjugateHyperparameters, draw_means, pool
from torchbnp.ops.atoms.paths.reference import PathPrior, draw_paths
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import log_determinant


class Sums(NamedTuple):
    counts: Tensor  # (chain, component)
    totals: Tensor  # (chain, component, column)
    scatter: Tensor  # (chain, component, column, column), about `means`
    means: Tensor


@dataclass(frozen=True)
class IndependentBase:
    """μ_k ~ N(m, V) whatever Σ_k. Unless `learned`, m and V stay at their prior means."""

    prior: CommonMeans
    learned: bool

    def sample_hyper(self, chains: int) -> MeanHyperparameters:
        """Draw from the global generator."""
        if self.learned:
            return self.prior.sample_prior(chains, 1)[0]
        centre = self.prior.intercept_mean.repeat(chains, 1)
        spread = self.prior.innovation_scale / (self.prior.innovation_df - centre.shape[1] - 1)
        return MeanHyperparameters(centre, torch.zeros_like(centre), spread.rsqrt().diag().repeat(chains, 1, 1))

    def draw_hyper(
        self, hyper: MeanHyperparameters, atoms: Named, occupied: Tensor, rng: Generator
    ) -> MeanHyperparameters:
        """Draw V and then m, if they are learned, given the occupied components' means."""
        return self.prior.draw_hyper(hyper, atoms["means"][:, None], occupied, rng) if self.learned else hyper

    def draw_atoms(
        self, hyper: MeanHyperparameters, covariances: CovariancePrior, scale: Tensor, sums: Sums, rng: Generator
    ) -> Named:
        """Σ_k given μ_k, then μ_k given Σ_k."""
        whitening = covariances.draw(scale, sums.counts, sums.scatter, rng)
        prior, key = self.for_ops(hyper), new_key(scale, rng)
        means = draw_paths(sums.counts[:, None], sums.totals[:, None], whitening, prior, key)[:, 0]
        return {"means": means, "whitening": whitening}

    def for_ops(self, hyper: MeanHyperparameters) -> PathPrior:
        return self.prior.for_ops(hyper)

    def given(self, hyper: MeanHyperparameters, whitening: Tensor) -> tuple[Tensor, Tensor]:
        """The prior mean and covariance of the means of components with this whitening."""
        return hyper.intercept[:, None], covariance_of(hyper.whitening)[:, None].expand_as(whitening)

    def log_prior(self, hyper: MeanHyperparameters, atoms: Named) -> Tensor:
        """Unless m and V are learned, this is off by their constant density."""
        return self.prior.log_prior(hyper, atoms["means"][:, None])

    def record(self, hyper: MeanHyperparameters) -> Named:
        return {"base_mean": hyper.intercept, "base_covariance": covariance_of(hyper.whitening)} if self.learned else {}

    def prior_distributions(self) -> dict[str, dist.TorchDistribution]:
        return {"base_mean": self.prior.intercept_prior()} if self.learned else {}


@dataclass(frozen=True)
class ConjugateBase:
    """μ_k ~ N(m, Σ_k / κ). If `learned`, m is normal and κ is gamma; otherwise they stay at their prior means."""

    centre: Tensor  # (column,)
    centre_variance: Tensor
    shrinkage: float
    shrinkage_shape: float
    learned: bool

    def sample_hyper(self, chains: int) -> ConjugateHyperparameters:
        """Draw from the global generator."""
        if self.learned:
            return ConjugateHyperparameters(*(prior.sample((chains,)) for prior in self._hyperpriors()))
        return ConjugateHyperparameters(self.centre.repeat(chains, 1), self.centre.new_full((chains,), self.shrinkage))

    def draw_hyper(
        self, hyper: ConjugateHyperparameters, atoms: Named, occupied: Tensor, rng: Generator
    ) -> ConjugateHyperparameters:
        """m given κ, then κ given m, from the occupied components."""
        if not self.learned:
            return hyper
        each = atoms["whitening"].mT @ atoms["whitening"] * (hyper.shrinkage[:, None] * occupied)[..., None, None]
        shift = self.centre / self.centre_variance + (each * atoms["means"][:, :, None]).sum((1, 3))
        centre = draws.normal_from_precision(shift, (1 / self.centre_variance).diag() + each.sum(1), rng)
        df = 2 * self.shrinkage_shape + len(self.centre) * occupied.sum(1)
        squares = 2 * self.shrinkage_shape / self.shrinkage + (_distances(atoms, centre) * occupied).sum(1)
        return ConjugateHyperparameters(centre, draws.chi_square(df, rng) / squares)

    def draw_atoms(
        self, hyper: ConjugateHyperparameters, covariances: CovariancePrior, scale: Tensor, sums: Sums, rng: Generator
    ) -> Named:
        """Σ_k with μ_k integrated out, then μ_k: one draw from the normal-inverse-Wishart posterior."""
        pooled, scatter = pool(*sums, *hyper)
        whitening = covariances.draw(scale, sums.counts, scatter, rng)
        return {
            "means": draw_means(pooled, whitening, sums.counts, hyper.shrinkage, new_key(scale, rng)),
            "whitening": whitening,
        }

    def for_ops(self, hyper: ConjugateHyperparameters) -> ConjugateHyperparameters:
        return hyper

    def given(self, hyper: ConjugateHyperparameters, whitening: Tensor) -> tuple[Tensor, Tensor]:
        return hyper.centre[:, None], covariance_of(whitening) / hyper.shrinkage[:, None, None, None]

    def log_prior(self, hyper: ConjugateHyperparameters, atoms: Named) -> Tensor:
        shrinkage = hyper.shrinkage[:, None]
        peak = log_determinant(atoms["whitening"]) + len(self.centre) * (shrinkage.log() / 2 - LOG_ROOT_TWO_PI)
        total = (peak - shrinkage * _distances(atoms, hyper.centre) / 2).sum(1)
        pairs = zip(self._hyperpriors(), hyper, strict=True) if self.learned else ()
        return sum((prior.log_prob(value) for prior, value in pairs), total)

    def record(self, hyper: ConjugateHyperparameters) -> Named:
        return {"base_mean": hyper.centre, "shrinkage": hyper.shrinkage} if self.learned else {}

    def prior_distributions(self) -> dict[str, dist.TorchDistribution]:
        return dict(zip(("base_mean", "shrinkage"), self._hyperpriors(), strict=True)) if self.learned else {}

    def _hyperpriors(self) -> tuple[dist.TorchDistribution, dist.TorchDistribution]:
        shape = self.centre.new_tensor(self.shrinkage_shape)
        centre = dist.Normal(self.centre, self.centre_variance.sqrt(), validate_args=False).to_event(1)
        return centre, dist.Gamma(shape, shape / self.shrinkage, validate_args=False)


def _distances(atoms: Named, centre: Tensor) -> Tensor:
    """Each mean's squared distance from the centre, in its own component's metric."""
    return (atoms["whitening"] * (atoms["means"] - centre[:, None])[:, :, None]).sum(3).square().sum(2)

"""Base measures for the means of normal components, each with the update of the atoms that goes with it."""

from dataclasses import dataclass
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.components.covariances import CovariancePrior, covariance_of
from torchbnp.components.means import CommonMeans, MeanLaw
from torchbnp.distributions import draws
from torchbnp.named import Named
from torchbnp.ops.allocation.reference import log_determinant
from torchbnp.ops.conjugate.reference import ConjugateLaw, draw_means, pool
from torchbnp.ops.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.paths.reference import PathPrior, draw_paths
from torchbnp.ops.random.reference import new_key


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

    def sample_law(self, chains: int) -> MeanLaw:
        """Draw from the global generator."""
        if self.learned:
            return self.prior.sample_prior(chains, 1)[0]
        centre = self.prior.intercept_mean.repeat(chains, 1)
        spread = self.prior.innovation_scale / (self.prior.innovation_df - centre.shape[1] - 1)
        return MeanLaw(centre, torch.zeros_like(centre), spread.rsqrt().diag().repeat(chains, 1, 1))

    def draw_law(self, law: MeanLaw, atoms: Named, occupied: Tensor, rng: Generator) -> MeanLaw:
        return self.prior.draw_law(law, atoms["means"][:, None], occupied, rng) if self.learned else law

    def draw_atoms(
        self, law: MeanLaw, covariances: CovariancePrior, scale: Tensor, sums: Sums, rng: Generator
    ) -> Named:
        """Σ_k given μ_k, then μ_k given Σ_k."""
        whitening = covariances.draw(scale, sums.counts, sums.scatter, rng)
        prior, key = self.for_ops(law), new_key(scale, rng)
        means = draw_paths(sums.counts[:, None], sums.totals[:, None], whitening, prior, key)[:, 0]
        return {"means": means, "whitening": whitening}

    def for_ops(self, law: MeanLaw) -> PathPrior:
        return self.prior.for_ops(law)

    def given(self, law: MeanLaw, whitening: Tensor) -> tuple[Tensor, Tensor]:
        """The prior mean and covariance of the means of components with this whitening."""
        return law.intercept[:, None], covariance_of(law.whitening)[:, None].expand_as(whitening)

    def log_prior(self, law: MeanLaw, atoms: Named) -> Tensor:
        """Unless the law is learned, this is off by its constant density."""
        return self.prior.log_prior(law, atoms["means"][:, None])

    def record(self, law: MeanLaw) -> Named:
        return {"base_mean": law.intercept, "base_covariance": covariance_of(law.whitening)} if self.learned else {}


@dataclass(frozen=True)
class ConjugateBase:
    """μ_k ~ N(m, Σ_k / κ). If `learned`, m is normal and κ is gamma; otherwise they stay at their prior means."""

    centre: Tensor  # (column,)
    centre_variance: Tensor
    shrinkage: float
    shrinkage_shape: float
    learned: bool

    def sample_law(self, chains: int) -> ConjugateLaw:
        """Draw from the global generator."""
        if self.learned:
            return ConjugateLaw(*(prior.sample((chains,)) for prior in self._hyperpriors()))
        return ConjugateLaw(self.centre.repeat(chains, 1), self.centre.new_full((chains,), self.shrinkage))

    def draw_law(self, law: ConjugateLaw, atoms: Named, occupied: Tensor, rng: Generator) -> ConjugateLaw:
        """m given κ, then κ given m, from the occupied components."""
        if not self.learned:
            return law
        each = atoms["whitening"].mT @ atoms["whitening"] * (law.shrinkage[:, None] * occupied)[..., None, None]
        shift = self.centre / self.centre_variance + (each * atoms["means"][:, :, None]).sum((1, 3))
        centre = draws.normal_from_precision(shift, (1 / self.centre_variance).diag() + each.sum(1), rng)
        df = 2 * self.shrinkage_shape + len(self.centre) * occupied.sum(1)
        squares = 2 * self.shrinkage_shape / self.shrinkage + (_distances(atoms, centre) * occupied).sum(1)
        return ConjugateLaw(centre, draws.chi_square(df, rng) / squares)

    def draw_atoms(
        self, law: ConjugateLaw, covariances: CovariancePrior, scale: Tensor, sums: Sums, rng: Generator
    ) -> Named:
        """Σ_k with μ_k integrated out, then μ_k: one draw from the normal-inverse-Wishart posterior."""
        pooled, scatter = pool(*sums, *law)
        whitening = covariances.draw(scale, sums.counts, scatter, rng)
        return {
            "means": draw_means(pooled, whitening, sums.counts, law.shrinkage, new_key(scale, rng)),
            "whitening": whitening,
        }

    def for_ops(self, law: ConjugateLaw) -> ConjugateLaw:
        return law

    def given(self, law: ConjugateLaw, whitening: Tensor) -> tuple[Tensor, Tensor]:
        return law.centre[:, None], covariance_of(whitening) / law.shrinkage[:, None, None, None]

    def log_prior(self, law: ConjugateLaw, atoms: Named) -> Tensor:
        shrinkage = law.shrinkage[:, None]
        peak = log_determinant(atoms["whitening"]) + len(self.centre) * (shrinkage.log() / 2 - LOG_ROOT_TWO_PI)
        total = (peak - shrinkage * _distances(atoms, law.centre) / 2).sum(1)
        pairs = zip(self._hyperpriors(), law, strict=True) if self.learned else ()
        return sum((prior.log_prob(value) for prior, value in pairs), total)

    def record(self, law: ConjugateLaw) -> Named:
        return {"base_mean": law.centre, "shrinkage": law.shrinkage} if self.learned else {}

    def _hyperpriors(self) -> tuple[dist.TorchDistribution, dist.TorchDistribution]:
        shape = self.centre.new_tensor(self.shrinkage_shape)
        centre = dist.Normal(self.centre, self.centre_variance.sqrt(), validate_args=False).to_event(1)
        return centre, dist.Gamma(shape, shape / self.shrinkage, validate_args=False)


def _distances(atoms: Named, centre: Tensor) -> Tensor:
    """Each mean's squared distance from the centre, in its own component's metric."""
    return (atoms["whitening"] * (atoms["means"] - centre[:, None])[:, :, None]).sum(3).square().sum(2)

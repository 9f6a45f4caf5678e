"""External covariates: one normal distribution in each regime (the paper's Section 2.3)."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.family import Members
from torchbnp.components.normal import log_likelihood_of
from torchbnp.distributions import draws


@dataclass(frozen=True)
class ExternalPrior:
    """γ_r ~ N(mean_r, diag(variance_r)), and an inverse Wishart covariance, `common` to the regimes or not.

    Its atoms are those of a normal mixture with one component per regime.
    """

    mean: Tensor  # (regime, column)
    variance: Tensor
    covariances: CovariancePrior
    common: bool

    def sample_prior(self, chains: int, rng: Generator) -> Named:
        nothing = self.mean.new_zeros(chains, *self.mean.shape)
        sums = {"totals": nothing, "scatter": nothing.diag_embed()}
        return self.update(Members(nothing, nothing, nothing[..., 0], sums), rng)

    def update(self, members: Members, rng: Generator) -> Named:
        """The covariances given the means that the scatter is about, and then the means."""
        counts, scatter = members.counts, members.statistics["scatter"]
        pooled = (counts.sum(1, keepdim=True), scatter.sum(1, keepdim=True)) if self.common else (counts, scatter)
        whitening = self.covariances.draw(self.covariances.sample_scale(len(counts)), *pooled, rng)
        precision = whitening.mT @ whitening
        shift = self.mean / self.variance + (precision * members.statistics["totals"][:, :, None]).sum(3)
        precision = (1 / self.variance).diag_embed() + counts[..., None, None] * precision
        return {"means": draws.normal_from_precision(shift, precision, rng), "whitening": whitening.expand_as(scatter)}

    def log_joint(self, atoms: Named, members: Members) -> Tensor:
        whitening, scale = atoms["whitening"], self.covariances.sample_scale(len(members.counts))
        covariances = self.covariances.log_prior(scale, whitening[:, :1] if self.common else whitening)
        return torch.stack([self.log_means(atoms), covariances, log_likelihood_of(whitening, members)]).sum(0)

    def log_means(self, atoms: Named) -> Tensor:
        return dist.Normal(self.mean, self.variance.sqrt(), validate_args=False).log_prob(atoms["means"]).sum((1, 2))

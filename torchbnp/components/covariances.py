"""Component covariances Σ_k ~ InverseWishart(df, D), with a Wishart prior on D."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.wishart import InverseWishartWhitening, Wishart
from torchbnp.ops.allocation import Allocation


@dataclass(frozen=True)
class Covariances:
    whitening: Tensor  # inverse lower Cholesky factors: (chain, component, column, column)
    scale: Tensor  # D: (chain, column, column)


@dataclass(frozen=True)
class CovariancePrior:
    df: float
    scale_df: float
    scale_mean: Tensor  # the diagonal of E(D): (column,)
    fixed: Tensor  # columns whose variance given the earlier ones is 1: (column,)

    def sample_prior(self, chains: int, components: int) -> Covariances:
        """Draw from the global generator."""
        scale = self._scale_prior().sample((chains,))
        each = scale[:, None].expand(-1, components, -1, -1)
        return Covariances(InverseWishartWhitening(self.df, each, self.fixed).sample(), scale)

    def log_prior(self, state: Covariances) -> Tensor:
        each = InverseWishartWhitening(self.df, state.scale[:, None], self.fixed).log_prob(state.whitening)
        return each.sum(1) + self._scale_prior().log_prob(state.scale)

    def update(self, state: Covariances, allocation: Allocation, rng: Generator) -> Covariances:
        """Draw Σ_k ~ InverseWishart(df + n_k, D + scatter_k)."""
        df, scale = self.df + allocation.counts.sum(1), state.scale[:, None] + allocation.scatter
        return Covariances(draws.inverse_wishart_whitening(df, scale, rng, self.fixed), state.scale)

    def update_hyperparameters(self, state: Covariances, occupied: Tensor, rng: Generator) -> Covariances:
        """Draw D given the occupied components' covariances. The empty ones are integrated out: `update` must follow.

        Without fixed columns this is Wishart(scale_df + n × df, (prior scale⁻¹ + ΣΣ_k⁻¹)⁻¹) for n occupied components.
        A fixed column changes only the degrees of freedom and the rate of its own χ² in Bartlett's triangle.
        """
        count = occupied.sum(1, keepdim=True)
        stacked = (state.whitening * occupied[..., None, None]).flatten(1, 2)
        precision = (self.scale_df / self.scale_mean).diag_embed() + stacked.mT @ stacked
        factor = torch.linalg.cholesky_ex(torch.linalg.inv_ex(precision).inverse).L
        earlier = torch.arange(len(self.fixed), device=count.device, dtype=count.dtype)
        df = self.scale_df - earlier + count * torch.where(self.fixed, earlier.flip(0), self.df)
        rate = 1 - self.fixed * count * factor.diagonal(dim1=1, dim2=2) ** 2
        return replace(state, scale=draws.wishart_from_diagonal(factor, draws.chi_square(df, rng) / rate, rng))

    def _scale_prior(self) -> Wishart:
        df = self.scale_mean.new_tensor(self.scale_df)
        return Wishart(df, (self.scale_mean / df).diag_embed(), validate_args=False)

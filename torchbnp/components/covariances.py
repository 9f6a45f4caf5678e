"""Component covariances Σ_k ~ InverseWishart(df, D), with a Wishart prior on D."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.wishart import InverseWishartWhitening, Wishart
from torchbnp.ops.wishart import WhiteningPrior


@dataclass(frozen=True)
class CovariancePrior:
    """`scale` is D, (chain, column, column), and `whitening` holds the inverse lower Cholesky factors of the Σ_k."""

    df: float
    scale_df: float
    scale_mean: Tensor  # the diagonal of E(D): (column,)
    fixed: Tensor  # columns whose variance given the earlier ones is 1: (column,)

    def sample_prior(self, chains: int, components: int) -> tuple[Tensor, Tensor]:
        """Draw the scale and the whitening from the global generator."""
        scale = self._scale_prior().sample((chains,))
        return scale, InverseWishartWhitening(
            self.df, scale[:, None].expand(-1, components, -1, -1), self.fixed
        ).sample()

    def log_prior(self, scale: Tensor, whitening: Tensor) -> Tensor:
        each = InverseWishartWhitening(self.df, scale[:, None], self.fixed).log_prob(whitening)
        return each.sum(1) + self._scale_prior().log_prob(scale)

    def for_ops(self, scale: Tensor) -> WhiteningPrior:
        return WhiteningPrior(self.df, scale, self.fixed)

    def draw_scale(self, whitening: Tensor, occupied: Tensor, rng: Generator) -> Tensor:
        """Draw D given the occupied components. The empty ones are integrated out, so must be redrawn next.

        Without fixed columns this is Wishart(scale_df + n × df, (prior scale⁻¹ + ΣΣ_k⁻¹)⁻¹) for n occupied components.
        A fixed column changes only the degrees of freedom and the rate of its own χ² in Bartlett's triangle.
        """
        count = occupied.sum(1, keepdim=True)
        stacked = (whitening * occupied[..., None, None]).flatten(1, 2)
        precision = (self.scale_df / self.scale_mean).diag_embed() + stacked.mT @ stacked
        factor = torch.linalg.cholesky_ex(torch.linalg.inv_ex(precision).inverse).L
        earlier = torch.arange(len(self.fixed), device=count.device, dtype=count.dtype)
        df = self.scale_df - earlier + count * torch.where(self.fixed, earlier.flip(0), self.df)
        rate = 1 - self.fixed * count * factor.diagonal(dim1=1, dim2=2) ** 2
        return draws.wishart_from_diagonal(factor, draws.chi_square(df, rng) / rate, rng)

    def _scale_prior(self) -> Wishart:
        return Wishart(self.scale_df, (self.scale_mean / self.scale_df).diag_embed())

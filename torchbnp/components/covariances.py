"""Component covariances Σ_k ~ InverseWishart(df, D), full or diagonal, where D is fixed or has a Wishart prior."""

import math
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.distributions.wishart import InverseWishartWhitening, Wishart
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior, draw_whitening
from torchbnp.ops.primitives.random.reference import new_key


@dataclass(frozen=True)
class CovariancePrior:
    """`scale` is D, (chain, column, column), and `whitening` holds the inverse lower Cholesky factors of the Σ_k."""

    df: float
    scale_df: float  # infinite if D is fixed
    scale_mean: Tensor  # the diagonal of E(D): (column,)
    fixed: Tensor  # columns whose variance given the earlier ones is 1: (column,)

    @property
    def learns_scale(self) -> bool:
        return self.scale_df < math.inf

    def sample_scale(self, chains: int) -> Tensor:
        """Draw from the global generator."""
        return (
            self._scale_prior().sample((chains,)) if self.learns_scale else self.scale_mean.diag().repeat(chains, 1, 1)
        )

    def sample_prior(self, chains: int, components: int) -> tuple[Tensor, Tensor]:
        """Draw the scale and the whitening from the global generator."""
        scale = self.sample_scale(chains)
        each = InverseWishartWhitening(self.df, scale[:, None].expand(-1, components, -1, -1), self.fixed)
        return scale, each.sample()

    def log_prior(self, scale: Tensor, whitening: Tensor) -> Tensor:
        each = InverseWishartWhitening(self.df, scale[:, None], self.fixed).log_prob(whitening).sum(1)
        return each + self._scale_prior().log_prob(scale) if self.learns_scale else each

    def draw(self, scale: Tensor, counts: Tensor, scatter: Tensor, rng: Generator) -> Tensor:
        """The whitening of Σ_k ~ InverseWishart(df + count, D + scatter). counts: (chain, component)."""
        return draw_whitening(self.df + counts, scale[:, None] + scatter, self.fixed, new_key(scale, rng))

    def log_evidence(self, scale: Tensor, counts: Tensor, scatter: Tensor) -> Tensor:
        """log E |Σ|^(−count / 2) exp(−tr(Σ⁻¹ scatter) / 2) under the prior, for each of (chain, group)."""
        return self._log_normaliser(self.df + counts, scale[:, None] + scatter) - self._log_normaliser(
            torch.full_like(counts[:, :1], self.df), scale[:, None]
        )

    def _log_normaliser(self, df: Tensor, scale: Tensor) -> Tensor:
        roots = _diagonal(torch.linalg.cholesky_ex(scale).L)
        later = torch.arange(len(self.fixed) - 1, -1, -1, device=df.device)
        return (_log_chi_integral(df[..., None] - later, roots, self.fixed) - later * roots.log()).sum(-1)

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

    def log_stretch(self, scale: Tensor, log_factors: Tensor) -> Tensor:
        """The log ratio, Jacobian included, of multiplying each column by a factor, in D and all that follows it."""
        gains = log_factors - (2 * log_factors).expm1() * _diagonal(scale) / (2 * self.scale_mean)
        return self.scale_df * gains.sum(1)

    def prior_distributions(self) -> dict[str, dist.TorchDistribution]:
        return {"covariance_scale": self._scale_prior()} if self.learns_scale else {}

    def _scale_prior(self) -> Wishart:
        return Wishart(self.scale_df, (self.scale_mean / self.scale_df).diag_embed())


@dataclass(frozen=True)
class DiagonalCovariancePrior(CovariancePrior):
    """Each column on its own, under the same prior in one dimension: its precision is Gamma(df / 2, D_jj / 2)."""

    def sample_scale(self, chains: int) -> Tensor:
        return (
            self._diagonal_prior().sample((chains,)).diag_embed() if self.learns_scale else super().sample_scale(chains)
        )

    def log_prior(self, scale: Tensor, whitening: Tensor) -> Tensor:
        scales, roots = _diagonal(scale), _diagonal(whitening)
        precision = dist.Gamma(self.df / 2, scales[:, None] / 2, validate_args=False)
        each = torch.where(self.fixed, 0, precision.log_prob(roots**2) + (2 * roots).log()).sum((1, 2))
        return each + self._diagonal_prior().log_prob(scales).sum(1) if self.learns_scale else each

    def draw(self, scale: Tensor, counts: Tensor, scatter: Tensor, rng: Generator) -> Tensor:
        """Draw each precision from Gamma((df + count) / 2, (D_jj + scatter_jj) / 2)."""
        squares = _diagonal(scale[:, None] + scatter)
        precision = draws.chi_square((self.df + counts)[..., None].expand_as(squares), rng) / squares
        return torch.where(self.fixed, 1, precision.sqrt()).diag_embed()

    def draw_scale(self, whitening: Tensor, occupied: Tensor, rng: Generator) -> Tensor:
        """Draw each D_jj from its gamma conditional, given the occupied components' precisions."""
        informs = occupied[..., None] * ~self.fixed
        rate = self.scale_df / self.scale_mean + (informs * _diagonal(whitening) ** 2).sum(1)
        return (draws.chi_square(self.scale_df + self.df * informs.sum(1), rng) / rate).diag_embed()

    def _log_normaliser(self, df: Tensor, scale: Tensor) -> Tensor:
        return _log_chi_integral(df[..., None], _diagonal(scale).sqrt(), self.fixed).sum(-1)

    def prior_distributions(self) -> dict[str, dist.TorchDistribution]:
        """Of the scale's diagonal."""
        return {"covariance_scale": self._diagonal_prior().to_event(1)} if self.learns_scale else {}

    def _diagonal_prior(self) -> dist.TorchDistribution:
        return dist.Gamma(self.scale_df / 2, self.scale_df / (2 * self.scale_mean), validate_args=False)


def inverse_factor(whitening: Tensor) -> Tensor:
    """The covariance's lower Cholesky factor."""
    identity = torch.eye(whitening.shape[-1], dtype=whitening.dtype, device=whitening.device)
    return torch.linalg.solve_triangular(whitening, identity, upper=False)


def whitening_of(covariance: Tensor) -> Tensor:
    return inverse_factor(torch.linalg.cholesky(covariance))


def covariance_of(whitening: Tensor) -> Tensor:
    factor = inverse_factor(whitening)
    return factor @ factor.mT


def _log_chi_integral(df: Tensor, root: Tensor, fixed: Tensor) -> Tensor:
    """log ∫ w^(df − 1) exp(−(root × w)² / 2) dw up to a constant, or the integrand at w = 1 where that is fixed."""
    return torch.where(fixed, -0.5 * root**2, (df / 2).lgamma() + df * (math.log(2) / 2 - root.log()))


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)

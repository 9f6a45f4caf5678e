"""Wishart-family distributions for Pyro."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import pyro.distributions as dist
import scipy  # its slow submodules load on first use
import torch
from torch import Tensor
from torch.distributions import constraints

from torchbnp.distributions import draws
from torchbnp.distributions.seeding import global_generator


class Wishart(dist.TorchDistribution):
    """Mean df × scale. PyTorch's own makes host reads, and warns and redraws on valid values."""

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive_definite}
    support = constraints.positive_definite

    def __init__(self, df: float, scale: Tensor) -> None:
        self.df, self.scale = df, scale
        super().__init__(scale.shape[:-2], scale.shape[-2:], validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        scale = self.scale.expand(*sample_shape, *self.scale.shape)
        return draws.wishart(scale.new_full(scale.shape[:-2], self.df), scale, global_generator(scale.device))

    def log_prob(self, value: Tensor) -> Tensor:
        columns = self.event_shape[0]
        trace = (torch.linalg.inv_ex(self.scale).inverse * value).sum((-2, -1))
        constant = float(scipy.special.multigammaln(self.df / 2, columns))
        own, expected = (torch.linalg.slogdet(matrix).logabsdet for matrix in (value, 2 * self.scale))
        return 0.5 * ((self.df - columns - 1) * own - self.df * expected - trace) - constant


class InverseWishartWhitening(dist.TorchDistribution):
    """The inverse W of the lower Cholesky factor of Σ ~ InverseWishart(df, scale).

    For each column marked in `fixed`, the distribution is conditioned on W_jj = 1: the column has variance 1 given
    the columns before it. That identifies the latent scale of a binary column.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive_definite}
    support = constraints.lower_cholesky

    def __init__(self, df: float, scale: Tensor, fixed: Tensor | None = None) -> None:
        self.df, self.scale = df, scale
        self.fixed = torch.zeros(scale.shape[-1], dtype=torch.bool, device=scale.device) if fixed is None else fixed
        super().__init__(scale.shape[:-2], scale.shape[-2:], validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        scale = self.scale.expand(*sample_shape, *self.scale.shape)
        flat = scale.reshape(-1, *self.event_shape)
        df = flat.new_full(flat.shape[:1], self.df)
        return draws.inverse_wishart_whitening(df, flat, global_generator(flat.device), self.fixed).view(scale.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        """With scale = GGᵀ, the triangle WG has standard normals below its diagonal and χ variables on it."""
        columns = self.event_shape[0]
        factor = torch.linalg.cholesky_ex(self.scale).L
        triangle = value @ factor
        later = torch.arange(columns - 1, -1, -1, device=value.device, dtype=value.dtype)
        diagonal, log_scales = triangle.diagonal(dim1=-2, dim2=-1), factor.diagonal(dim1=-2, dim2=-1).log()
        half = later.new_full((), 0.5)  # Chi2 would copy this from the host, which a graph cannot
        chi = (
            dist.Gamma(half * (self.df - later), half, validate_args=False).log_prob(diagonal**2) + (2 * diagonal).log()
        )
        normals = -0.5 * triangle.tril(-1).square().sum((-2, -1)) - columns * (columns - 1) / 4 * math.log(2 * math.pi)
        return normals + (later * log_scales + torch.where(self.fixed, 0.0, chi + log_scales)).sum(-1)

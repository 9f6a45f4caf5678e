"""Distributions with mean zero for a model's errors and effects: what they share, and the normal one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.covariances import CovariancePrior, covariance_of, inverse_factor
from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import assign, log_densities
from torchbnp.ops.rows.labels import by_label, sum_by_label
from torchbnp.weights.base import WeightState


@dataclass(frozen=True)
class ZeroMeanState:
    """A mixture of normals in each chain. The values that go with it are (chain, column, row)."""

    weights: WeightState
    means: Tensor  # (chain, component, column)
    whitening: Tensor  # (chain, component, column, column)
    hyper: Named
    counts: Tensor  # at the last draw of the labels: (chain, component)

    @property
    def mean(self) -> Tensor:
        return (self.weights.log_masses.exp()[..., None] * self.means).sum(1)

    def log_densities(self, values: Tensor) -> Tensor:
        return log_densities(values, self.weights.log_masses, self.means, self.whitening)

    def draw_labels(self, values: Tensor, rng: Generator) -> tuple["ZeroMeanState", Tensor]:
        """Draw P(label = k) ∝ w_k N(value | μ_k, Σ_k), and count the labels."""
        labels = assign(values, self.weights.log_masses, self.means, self.whitening, new_key(values, rng))[1]
        return replace(self, counts=self.sums(labels, torch.ones_like(values[:, 0]))), labels

    def sums(self, labels: Tensor, terms: Tensor) -> Tensor:
        """Of terms (chain, row, ...) over each component's rows."""
        return sum_by_label(terms, labels, self.means.shape[1])

    def simulate(self, rows: int, rng: Generator) -> Tensor:
        labels = draws.categorical(self.weights.log_masses, rows, rng)
        means, factors = by_label(self.means, labels), by_label(inverse_factor(self.whitening), labels)
        return (means + (factors * draws.normal(means, rng)[..., None, :]).sum(-1)).mT.contiguous()


class ZeroMeanLaw(ABC):
    """The prior of a `ZeroMeanState`, with its updates."""

    @abstractmethod
    def sample_prior(self, chains: int, rng: Generator) -> ZeroMeanState: ...

    @abstractmethod
    def start(self, chains: int, rng: Generator) -> ZeroMeanState: ...

    @abstractmethod
    def update(self, mix: ZeroMeanState, values: Tensor, rng: Generator) -> tuple[ZeroMeanState, Tensor]:
        """Draw the labels, which it also returns, and then whatever `draw_means` does not."""

    def draw_means(self, mix: ZeroMeanState, precision: Tensor, shift: Tensor, rng: Generator) -> ZeroMeanState:
        """Given the labels, and the likelihood exp(shiftᵀm − mᵀ precision m / 2) of the flattened means."""
        return mix

    @abstractmethod
    def log_prior(self, mix: ZeroMeanState) -> Tensor: ...

    def offset(self, mix: ZeroMeanState) -> Tensor:
        """What the model's intercept takes over from the values, so that they have mean zero: (chain, column)."""
        return torch.zeros_like(mix.means[:, 0])

    def record(self, mix: ZeroMeanState) -> Named:
        means = mix.means - self.offset(mix)[:, None]
        return {"log_weights": mix.weights.log_masses, "means": means, "covariances": covariance_of(mix.whitening)}


@dataclass(frozen=True)
class NormalLaw(ZeroMeanLaw):
    covariances: CovariancePrior

    def sample_prior(self, chains: int, rng: Generator) -> ZeroMeanState:
        with seeded_from(rng):
            scale, whitening = self.covariances.sample_prior(chains, 1)
        zeros = torch.zeros_like(scale[:, 0, :1])
        return ZeroMeanState(WeightState({}, zeros, zeros[:, 0]), 0 * scale[:, :1], whitening, {"scale": scale}, zeros)

    def start(self, chains: int, rng: Generator) -> ZeroMeanState:
        mix = self.sample_prior(chains, rng)
        return replace(mix, whitening=moderate_whitening(mix, rng))

    def update(self, mix: ZeroMeanState, values: Tensor, rng: Generator) -> tuple[ZeroMeanState, Tensor]:
        """Draw the Wishart scale given Σ, and then Σ from its inverse Wishart given the values."""
        counts = torch.full_like(mix.counts, values.shape[2])
        scale = self.covariances.draw_scale(mix.whitening, counts.clamp(max=1), rng)
        whitening = self.covariances.draw(scale, counts, (values @ values.mT)[:, None], rng)
        labels = torch.zeros_like(values[:, 0], dtype=torch.int64)
        return ZeroMeanState(mix.weights, mix.means, whitening, {"scale": scale}, counts), labels

    def stretched(self, mix: ZeroMeanState, log_factors: Tensor) -> tuple[ZeroMeanState, Tensor]:
        """For values multiplied by these factors, (chain, column), with the log ratio of the move but for the data."""
        factors, scale = log_factors.exp()[:, None], mix.hyper["scale"]
        hyper = mix.hyper | {"scale": scale * factors * factors.mT}
        moved = replace(mix, means=mix.means * factors, whitening=mix.whitening / factors[:, None], hyper=hyper)
        return moved, self.covariances.log_stretch(scale, log_factors)

    def log_prior(self, mix: ZeroMeanState) -> Tensor:
        return self.covariances.log_prior(mix.hyper["scale"], mix.whitening)


def half_t_covariances(spreads: Tensor, df: float = 2) -> CovariancePrior:
    """The matrix F prior. In one dimension, the standard deviation is half-t with this scale and `df`."""
    size = len(spreads)
    return CovariancePrior(df + size - 1, float(size), df * spreads**2, torch.zeros(size, dtype=torch.bool))


def moderate_whitening(mix: ZeroMeanState, rng: Generator) -> Tensor:
    """Standard deviations of about a half."""
    return (2 * (0.5 * draws.normal(mix.means, rng)).exp()).diag_embed()


def block_diagonal(blocks: Tensor) -> Tensor:
    """From (chain, component, column, column) to one matrix for each chain."""
    return blocks.permute(0, 2, 3, 1).diag_embed(dim1=1, dim2=3).flatten(3).flatten(1, 2)

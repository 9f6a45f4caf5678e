"""Batches of Gaussian mixtures: the form that posterior draws take."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.ops.allocation import log_determinant
from torchbnp.ops.normal import LOG_ROOT_TWO_PI

CELLS_PER_CHUNK = 2**19  # (mixture, component, point) cells at a time; small enough to stay in cache


@dataclass(frozen=True)
class GaussianMixture:
    """Mixtures with any leading batch axes (chain, draw, period). The covariances' batch axes may have length one."""

    log_weights: Tensor  # (..., component)
    means: Tensor  # (..., component, column)
    covariances: Tensor  # (..., component, column, column)

    def map(self, function: Callable[[Tensor], Tensor]) -> "GaussianMixture":
        """Index or reshape the batch axes."""
        return GaussianMixture(function(self.log_weights), function(self.means), function(self.covariances))

    def period(self, index: int) -> "GaussianMixture":
        """Select along the last batch axis."""
        axis = self.log_weights.dim() - 2
        return self.map(lambda tensor: tensor.select(axis, index if tensor.shape[axis] > 1 else 0))

    def marginal(self, columns: Sequence[int]) -> "GaussianMixture":
        """The distribution of these columns, in this order."""
        index = list(columns)
        return GaussianMixture(self.log_weights, self.means[..., index], self.covariances[..., index, :][..., index])

    def in_chunks(self, function: Callable[["GaussianMixture"], Tensor], points: int) -> Tensor:
        """Apply `function`, which evaluates `points` points per mixture, to batch (chain, draw) in bounded memory."""
        flat = self.map(lambda tensor: tensor.flatten(0, 1))
        step = max(1, CELLS_PER_CHUNK // (points * flat.log_weights[0].numel()))
        parts = zip(flat.log_weights.split(step), flat.means.split(step), flat.covariances.split(step), strict=True)
        return torch.cat([function(GaussianMixture(*part)) for part in parts]).unflatten(0, self.log_weights.shape[:2])

    def given(self, points: Tensor) -> "Conditional":
        """Condition on the leading columns taking each of these values. points: (point, leading column)."""
        known = points.shape[1]
        factor = torch.linalg.cholesky(self.covariances)
        leading = factor[..., :known, :known]
        identity = torch.eye(known, dtype=factor.dtype, device=factor.device)
        whitening = torch.linalg.solve_triangular(leading, identity, upper=False)
        whitened = whitening @ points.T - whitening @ self.means[..., :known, None]
        peak = self.log_weights - log_determinant(leading) - known * LOG_ROOT_TWO_PI
        return Conditional(
            log_joint=peak[..., None] - 0.5 * (whitened * whitened).sum(-2),
            means=self.means[..., known:, None] + factor[..., known:, :known] @ whitened,
            factor=factor[..., known:, known:],
        )

    def interval_probabilities(self, edges: Tensor) -> Tensor:
        """P(edges[j] < first column ≤ edges[j + 1]), as (..., interval)."""
        return self.given(edges.new_empty(1, 0)).interval_probabilities(edges)[..., 0, :]

    def sample(self, count: int, rng: Generator) -> Tensor:
        """Independent draws, as (..., count, column)."""
        labels = draws.categorical(self.log_weights, count, rng)
        means = self.means.take_along_dim(labels[..., None], -2)
        factors = torch.linalg.cholesky(self.covariances).take_along_dim(labels[..., None, None], -3)
        return means + (factors * draws.normal(means, rng)[..., None, :]).sum(-1)


@dataclass(frozen=True)
class Conditional:
    """The mixture over the remaining columns at each conditioning point."""

    log_joint: Tensor  # (..., component, point): log of weight × density at the point
    means: Tensor  # (..., component, column, point)
    factor: Tensor  # (..., component, column, column): Cholesky factors, the same at every point

    def log_density(self) -> Tensor:
        """The marginal log density of the conditioning points, as (..., point)."""
        return self.log_joint.logsumexp(-2)

    def average(self, per_component: Tensor) -> Tensor:
        """Average a (..., component, point) quantity under the conditional weights."""
        return (self.log_joint.softmax(-2) * per_component).sum(-2)

    def interval_probabilities(self, edges: Tensor) -> Tensor:
        """P(edges[j] < first column ≤ edges[j + 1]), as (..., point, interval). The outer edges may be infinite."""
        weights = self.log_joint.softmax(-2)
        scale = math.sqrt(0.5) / self.factor[..., 0, :1]
        scaled = self.means[..., 0, :] * scale
        # Each edge's tail on the side away from zero: the outer levels' small probabilities then keep their precision.
        signed = []
        for edge in edges.tolist():
            if math.isinf(edge):
                signed.append(torch.zeros_like(weights[..., 0, :]))
            elif edge <= 0:
                signed.append(0.5 * (weights * torch.erfc(scaled - edge * scale)).sum(-2))
            else:
                signed.append(-0.5 * (weights * torch.erfc(edge * scale - scaled)).sum(-2))
        return (torch.stack(signed, -1).diff(dim=-1) + (edges > 0).double().diff()).clamp(0, 1)

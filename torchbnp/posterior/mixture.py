"""Batches of Gaussian mixtures: the form that posterior draws take."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.distributions import draws
from torchbnp.ops.primitives.normal.reference import normal_masses
from torchbnp.ops.runtime.threads import thread_map
from torchbnp.ops.summaries.conditionals.reference import Conditional, Regression, condition, regress
from torchbnp.ops.summaries.rounded.reference import regress_between

CELLS_PER_CHUNK = 2**19  # (mixture, component, point) cells at a time; small enough to stay in cache
BISECTIONS = 22  # finds a quantile to about a millionth of the data's range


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

    def rescaled(self, centre: Tensor | float, scale: Tensor) -> "GaussianMixture":
        """The distribution of centre + scale × value. scale: (column,)."""
        return GaussianMixture(self.log_weights, centre + scale * self.means, self.covariances * scale * scale[:, None])

    def covariance(self) -> Tensor:
        """Within and between the components together."""
        weights = self.log_weights.exp()[..., None]
        centred = self.means - (weights * self.means).sum(-2, keepdim=True)
        return (weights[..., None] * self.covariances).sum(-3) + (weights * centred).mT @ centred

    def in_chunks(self, function: Callable[..., Tensor], points: int, *beside: Tensor) -> Tensor:
        """Apply `function`, which evaluates `points` points per mixture, to batch (chain, draw) in bounded memory.

        It also gets its part of each tensor `beside`, whose first axis runs over the chains and then the draws.
        """
        flat = self.map(lambda tensor: tensor.flatten(0, 1))
        step = max(1, CELLS_PER_CHUNK // (points * flat.log_weights[0].numel()))
        parts = zip(*(each.split(step) for each in (*vars(flat).values(), *beside)), strict=True)
        results = thread_map(lambda part: function(GaussianMixture(*part[:3]), *part[3:]), parts)
        return torch.cat(results).unflatten(0, self.log_weights.shape[:2])

    def given(self, points: Tensor) -> Conditional:
        """Condition on the leading columns taking each of these values. points: (point, leading column)."""
        return condition(self.log_weights, self.means, self.covariances, points)

    def regress(self, points: Tensor, edges: Tensor | None = None) -> Regression:
        """For batch (chain, draw): the density of all but the last column at `points`, and the last given them."""
        edges = _whole_line(points) if edges is None else edges
        flat = self.map(lambda tensor: tensor.flatten(0, 1))
        result = regress(flat.log_weights, flat.means, flat.covariances, points, edges)
        return Regression(*(values.unflatten(0, self.log_weights.shape[:2]) for values in result))

    def regress_between(self, points: Tensor, bounds: Tensor, edges: Tensor | None = None) -> Regression:
        """As `regress`, with the column before the last known only to lie within `bounds`, (point, 2)."""
        edges = _whole_line(points) if edges is None else edges
        flat = self.map(lambda tensor: tensor.flatten(0, 1))
        result = regress_between(flat.log_weights, flat.means, flat.covariances, points, bounds, edges)
        return Regression(*(values.unflatten(0, self.log_weights.shape[:2]) for values in result))

    def padded(self) -> "GaussianMixture":
        """With one more column, an independent standard normal, for functions that need a last column to act on."""
        covariances = pad(self.covariances, (0, 1, 0, 1))
        covariances[..., -1, -1] = 1
        return GaussianMixture(self.log_weights, pad(self.means, (0, 1)), covariances)

    def log_density(self, points: Tensor) -> Tensor:
        """For batch (chain, draw), at points (point, column)."""

        def evaluate(chunk: GaussianMixture) -> Tensor:
            padded = chunk.padded()
            return regress(
                padded.log_weights, padded.means, padded.covariances, points, _whole_line(points)
            ).log_density

        return self.in_chunks(evaluate, 8)  # the op stores no (component, point) array, so its chunks can be long

    def holding(self, columns: Sequence[int], point: Tensor) -> "GaussianMixture":
        """The other columns given these. The held ones keep their places, and no longer mean anything."""
        free = [j for j in range(self.means.shape[-1]) if j not in columns]
        log_joint, centres, factor = self.marginal([*columns, *free]).given(point[None])
        means, covariances, index = self.means.clone(), self.covariances.clone(), torch.tensor(free, dtype=torch.long)
        means[..., index], covariances[..., index[:, None], index] = centres[..., 0], factor @ factor.mT
        return GaussianMixture(log_joint[..., 0].log_softmax(-1), means, covariances)

    def cdf(self, points: Tensor) -> Tensor:
        """Of the first column, at points (..., point)."""
        scaled = (self.means[..., :1] - points[..., None, :]) * (2 * self.covariances[..., 0, :1]).rsqrt()
        return (0.5 * self.log_weights.exp()[..., None, :] @ scaled.erfc_())[..., 0, :]

    def quantiles(self, probabilities: Tensor) -> Tensor:
        """Of the first column, as (..., probability), by bisection in arsinh: a stray component may be very far out."""
        each = self.means[..., :1] + self.covariances[..., 0, :1].sqrt() * torch.special.ndtri(probabilities)
        low, high = each.amin(-2).asinh(), each.amax(-2).asinh()
        # Single precision is several times as fast, and resolves all but the far right tail.
        extreme = float(probabilities.max()) > 0.999
        first = self.marginal([0]).map(
            lambda tensor: tensor.clamp(-1e18, 1e18).to(torch.float64 if extreme else torch.float32)
        )
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            below = first.cdf(middle.sinh().to(first.means.dtype)) < probabilities
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return ((low + high) / 2).sinh()

    def interval_probabilities(self, edges: Tensor) -> Tensor:
        """P(edges[j] < first column ≤ edges[j + 1]), as (..., interval)."""
        masses = normal_masses((edges - self.means[..., :1]) / self.covariances[..., 0, :1].sqrt())
        return (self.log_weights.exp()[..., None] * masses).sum(-2)

    def sample(self, count: int, rng: Generator) -> Tensor:
        """Independent draws, as (..., count, column)."""
        labels = draws.categorical(self.log_weights, count, rng)
        means = self.means.take_along_dim(labels[..., None], -2)
        factors = torch.linalg.cholesky(self.covariances).take_along_dim(labels[..., None, None], -3)
        return means + (factors * draws.normal(means, rng)[..., None, :]).sum(-1)


def _whole_line(like: Tensor) -> Tensor:
    return like.new_tensor([-math.inf, math.inf])

"""The distribution of a response at some rows, under each posterior draw. Tensors begin (chain, draw, row)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchbnp.base.errors import InputError
from torchbnp.distributions import draws
from torchbnp.distributions.transforms import Logarithm, Root
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI, log_normal_mass


@dataclass(frozen=True)
class Responses(ABC):
    link: Tensor | None  # the linear predictor, in the user's units, if the model has one

    @abstractmethod
    def mean(self) -> Tensor: ...

    @abstractmethod
    def sample(self, rng: Generator) -> Tensor:
        """One new value for each, as it would be recorded."""

    @abstractmethod
    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Of each row's value, which is `lower` unless it is known only to lie between the two."""

    @abstractmethod
    def distribution(self, draw_weights: Tensor) -> Distribution:
        """The mixture over the draws, with a batch of rows."""

    def recorded_mean(self) -> Tensor:
        """That of a new value, where `mean` is of something else."""
        return self.mean()

    def cdf(self, values: Tensor) -> Tensor:
        """P(response ≤ value): (chain, draw, row, value)."""
        raise InputError("this response has levels, so it has no cdf; use predict with kind='probability'")

    def probabilities(self) -> Tensor:
        """(chain, draw, row, level)."""
        raise InputError("this response is numeric, so it has no levels; use cdf or survival for its probabilities")


def by_row(values: Tensor) -> Tensor:
    """From (chain, draw, row, ...) to (row, chain × draw, ...)."""
    return values.flatten(0, 1).transpose(0, 1)


def over_draws(components: Distribution, draw_weights: Tensor) -> Distribution:
    """components: with the batch (row, chain × draw)."""
    return dist.MixtureSameFamily(dist.Categorical(draw_weights.expand(components.batch_shape)), components)


@dataclass(frozen=True)
class Levels(Responses):
    """A value is the index of its level."""

    @abstractmethod
    def log_masses(self) -> Tensor:
        """(chain, draw, row, level)."""

    def probabilities(self) -> Tensor:
        return self.log_masses().exp()

    def mean(self) -> Tensor:
        """The probability of the second of two levels. Any more are numbered from 1."""
        probabilities = self.probabilities()
        levels = probabilities.shape[-1]
        return probabilities @ (torch.arange(levels, dtype=probabilities.dtype) + (levels > 2))

    def sample(self, rng: Generator) -> Tensor:
        return draws.categorical(self.log_masses(), 1, rng)[..., 0].double()

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.log_masses()[:, :, torch.arange(len(lower)), lower.long()]

    def distribution(self, draw_weights: Tensor) -> Distribution:
        return dist.Categorical(draw_weights @ by_row(self.probabilities()))


@dataclass(frozen=True)
class LevelResponses(Levels):
    log_probabilities: Tensor

    def log_masses(self) -> Tensor:
        return self.log_probabilities


@dataclass(frozen=True)
class CutResponses(Levels):
    """The link plus an error, cut into levels. Means need only the error's cdf, which costs less than log masses."""

    link: Tensor
    cutoffs: Tensor  # (chain, draw, cut-off)
    error_cdf: Callable[[Tensor], Tensor]  # which is symmetric
    log_masses_at: Callable[[Tensor, Tensor], Tensor]  # of the link and the cut-offs

    def log_masses(self) -> Tensor:
        return self.log_masses_at(self.link, self.cutoffs)

    def probabilities(self) -> Tensor:
        return -pad(pad(self._above(), (1, 0), value=1.0), (0, 1)).diff()

    def mean(self) -> Tensor:
        return self._above().sum(3) + (self.cutoffs.shape[2] > 1)

    def _above(self) -> Tensor:
        return self.error_cdf(self.link[..., None] - self.cutoffs[:, :, None])


@dataclass(frozen=True)
class NormalResponses(Responses):
    """A mixture of normals, whose three tensors broadcast to (chain, draw, row, component).

    transform: the function of the response, if any, that follows the mixture.
    """

    log_weights: Tensor
    means: Tensor
    sds: Tensor
    transform: Logarithm | Root | None = None

    def mean(self) -> Tensor:
        each = self.transform.normal_mean(self.means, self.sds) if self.transform else self.means
        return (self.log_weights.exp() * each).sum(-1)

    def cdf(self, values: Tensor) -> Tensor:
        weights = self.log_weights.exp()
        below = [
            (weights * torch.special.ndtr((value - self.means) / self.sds)).sum(-1) for value in self._forward(values)
        ]
        return torch.stack(below, -1).clamp(max=1)

    def sample(self, rng: Generator) -> Tensor:
        log_weights, means, sds = torch.broadcast_tensors(self.log_weights, self.means, self.sds)
        if means.shape[-1] > 1:
            labels = draws.categorical(log_weights, 1, rng)
            means, sds = means.gather(-1, labels), sds.gather(-1, labels)
        values = (means + sds * draws.normal(means, rng))[..., 0]
        return self.transform.inverse(values) if self.transform else values

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        is_wide = lower < upper
        means, sds = torch.broadcast_tensors(self.means, self.sds)
        low = (self._forward(lower)[:, None] - means) / sds
        terms = -low.square() / 2 - self.sds.log() - LOG_ROOT_TWO_PI
        high = (self._forward(upper[is_wide])[:, None] - means[:, :, is_wide]) / sds[:, :, is_wide]
        terms[:, :, is_wide] = log_normal_mass(low[:, :, is_wide], high)
        total = (self.log_weights + terms).logsumexp(-1)
        return total + self.transform.log_slope(lower).masked_fill(is_wide, 0) if self.transform else total

    def distribution(self, draw_weights: Tensor) -> Distribution:
        log_weights, means, sds = map(by_row, torch.broadcast_tensors(self.log_weights, self.means, self.sds))
        weights = dist.Categorical(logits=(log_weights + draw_weights.log()[:, None]).flatten(1))
        mixture = dist.MixtureSameFamily(weights, dist.Normal(means.flatten(1), sds.flatten(1)))
        return dist.TransformedDistribution(mixture, self.transform.inverse_steps()) if self.transform else mixture

    def _forward(self, values: Tensor) -> Tensor:
        """A value below all possible ones becomes −∞."""
        return self.transform.forward(values).nan_to_num(-math.inf, math.inf, -math.inf) if self.transform else values

"""Successes among trials: the ordinal family with two levels, whose lines count the failures and the successes."""

import math
from dataclasses import dataclass

import pyro.distributions as dist
import scipy  # its slow submodules load on first use
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.base.errors import InputError
from torchbnp.base.named import Named
from torchbnp.distributions.responses import CutResponses, Responses, by_row, over_draws
from torchbnp.regression.families.ordinal import Ordinal
from torchbnp.regression.families.probit import OrdinalProbit


@dataclass(frozen=True)
class Binomial(Ordinal):
    @classmethod
    def lines_of(cls, values: Tensor, sizes: Tensor) -> Tensor:
        return torch.stack([sizes - values, values])

    def responses(self, predictor: Tensor, record: Named, trials: Tensor) -> Responses:
        return BinomialResponses(predictor, record["cutoffs"], self.error_cdf, self.log_probabilities, trials)


@dataclass(frozen=True)
class BinomialProbit(Binomial, OrdinalProbit):
    def log_probabilities(self, predictor: Tensor, cutoffs: Tensor) -> Tensor:
        """The smaller of the two gives the other, in a third of the time that two intervals take."""
        excess = predictor[..., None] - cutoffs[..., None, :]
        smaller = self.log_past(-excess.abs())
        both = torch.cat([smaller, (-smaller.exp()).log1p()], -1)
        return torch.where(excess > 0, both, both.flip(-1))

    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """By Mills's ratio, φ(η) / Φ(η) = √(2/π) / erfcx(−η / √2), which needs no logarithms."""
        failures, successes = self.lines.unbind(1)
        of_success = math.sqrt(2 / math.pi) / torch.special.erfcx(-predictor / math.sqrt(2))
        of_failure = math.sqrt(2 / math.pi) / torch.special.erfcx(predictor / math.sqrt(2))
        curvature = successes * (of_success * (of_success + predictor)).clamp(0, 1)
        curvature += failures * (of_failure * (of_failure - predictor)).clamp(0, 1)
        return successes * of_success - failures * of_failure, curvature


@dataclass(frozen=True)
class BinomialResponses(CutResponses):
    """The mean and the probabilities are those of one trial, and a value is the number of successes."""

    trials: Tensor  # (row,)

    def recorded_mean(self) -> Tensor:
        return self._known() * self.mean()

    def cdf(self, values: Tensor) -> Tensor:
        below = scipy.stats.binom.cdf(values.numpy(), self._known()[:, None].numpy(), self.mean()[..., None].numpy())
        return torch.from_numpy(below)

    def sample(self, rng: Generator) -> Tensor:
        chances = self.mean()
        return torch.binomial(self._known().expand_as(chances).contiguous(), chances, rng)

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        failures = self._known() - lower
        orders = (self.trials + 1).lgamma() - (lower + 1).lgamma() - (failures + 1).lgamma()
        log_masses = self.log_masses()
        return orders + failures * log_masses[..., 0] + lower * log_masses[..., 1]

    def distribution(self, draw_weights: Tensor) -> Distribution:
        log_odds = by_row(self.log_masses().diff()[..., 0])
        return over_draws(dist.Binomial(self._known()[:, None], logits=log_odds), draw_weights)

    def _known(self) -> Tensor:
        if self.trials.isnan().any():
            raise InputError("a number of successes needs each row's trials; give the columns that cbind() reads")
        return self.trials

"""Counts and nominal columns, each independent of all others within a component.

A nominal column has Dirichlet probabilities. A count is negative binomial, NB(r, p_k), with r common to the components.
Both log likelihoods are linear in a few features of the row, which makes them one matrix product.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Generator, Tensor
from torch.nn.utils.rnn import pad_sequence

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.windows import pick, window
from torchbnp.ops.rows.labels import by_label

LOG_SIZE_MEAN, LOG_SIZE_SD = 2.0, 2.0  # r runs from very overdispersed to nearly Poisson
CANDIDATES, COARSE_SPACING = 6, 0.7
MISSING = -1.0


class CountTally(NamedTuple):
    """Each count column's values, with how often they occur: (1 or chain, count, value)."""

    values: Tensor
    repeats: Tensor


@dataclass(frozen=True)
class DiscreteColumns:
    """Values are (chain, column, row), with the counts first, and `MISSING` where they are.

    Atoms are `log_levels`, (chain, component, level), with the columns' levels end to end; and `count_logits`, logit
    p_k, (chain, component, count). A component's mean is r p_k / (1 − p_k). `log_size` is log r, (chain, count).
    """

    typical: Tensor  # the prior mean of each count in a component: (count,)
    sizes: tuple[int, ...]  # of the nominal columns
    level_weights: Tensor  # of their Dirichlet priors: (level,)

    @property
    def counts(self) -> int:
        return len(self.typical)

    def features(self, values: Tensor) -> Tensor:
        """The counts, whether they are observed, and each level's indicator: (chain, row, feature)."""
        counts = values[:, : self.counts].mT
        levels = [
            values[:, self.counts + j, :, None] == torch.arange(size, device=values.device)
            for j, size in enumerate(self.sizes)
        ]
        return torch.cat([counts.clamp(min=0), *(each.to(values.dtype) for each in (counts >= 0, *levels))], 2)

    def tally(self, values: Tensor) -> CountTally:
        """A missing count stands as 0, which says nothing of r. Where each chain has its own rows, none are merged."""
        counts = values[:, : self.counts].clamp(min=0)
        if len(values) > 1 or not self.counts:
            return CountTally(counts, torch.ones_like(counts))
        distinct, repeats = zip(*(column.unique(return_counts=True) for column in counts[0]), strict=True)
        return CountTally(*(pad_sequence(list(each), batch_first=True)[None].double() for each in (distinct, repeats)))

    def slopes(self, atoms: Named) -> Tensor:
        """Of the log likelihood in the features: (..., component, feature)."""
        logits, sigmoid = atoms["count_logits"], torch.nn.functional.logsigmoid
        return torch.cat([sigmoid(logits), atoms["log_size"].exp() * sigmoid(-logits), atoms["log_levels"]], -1)

    def log_constants(self, log_size: Tensor, values: Tensor) -> Tensor:
        """The terms that no component changes: (chain, row). log_size: (chain, count)."""
        counts, size = values[:, : self.counts].clamp(min=0), log_size.exp()[..., None]
        return ((counts + size).lgamma() - size.lgamma() - (counts + 1).lgamma()).sum(1)

    def size_prior(self) -> dist.TorchDistribution:
        """Of log r."""
        return dist.Normal(torch.full_like(self.typical, LOG_SIZE_MEAN), LOG_SIZE_SD, validate_args=False).to_event(1)

    def draw_log_size(self, log_size: Tensor, tally: CountTally, rows: int, sums: Tensor, rng: Generator) -> Tensor:
        """With the p_k integrated out, in a coarse window and then a fine one. sums: of each component's features."""
        if not self.counts:
            return log_size
        counts, repeats = (each[:, :, None] for each in tally)
        totals, seen = (part.mT[:, :, None] for part in sums[..., : 2 * self.counts].chunk(2, 2))
        for spacing in (COARSE_SPACING, min(COARSE_SPACING, 3 / math.sqrt(rows))):
            candidates = window(log_size, spacing, CANDIDATES, rng)
            size = candidates.exp()[..., None]
            second = 1 + size / self.typical[:, None, None]
            by_component = second.log() + _log_beta(1 + totals, second + size * seen)
            log_density = (repeats * ((counts + size).lgamma() - size.lgamma())).sum(3) + by_component.sum(3)
            log_density = log_density - ((candidates - LOG_SIZE_MEAN) / LOG_SIZE_SD).square() / 2
            log_size = candidates.gather(2, pick(log_density, rng))[..., 0]
        return log_size

    def draw_atoms(self, log_size: Tensor, sums: Tensor, rng: Generator) -> Named:
        """p_k ~ Beta(1 + Σy, 1 + r / typical + r n_k), and the levels' probabilities from their Dirichlets."""
        totals, seen, levels = sums.split([self.counts, self.counts, sum(self.sizes)], 2)
        size = log_size.exp()[:, None]
        log_gammas = draws.log_gamma(
            torch.cat([1 + totals, 1 + size / self.typical + size * seen, self.level_weights + levels], 2), rng
        )
        first, second, *nominal = log_gammas.split([self.counts, self.counts, *self.sizes], 2)
        return {
            "count_logits": first - second,
            "log_size": log_size[:, None].expand_as(first),
            "log_levels": torch.cat([first[..., :0], *(each.log_softmax(2) for each in nominal)], 2),
        }

    def simulate(self, atoms: Named, labels: Tensor, rng: Generator) -> Tensor:
        own = {name: by_label(atoms[name], labels) for name in ("count_logits", "log_size", "log_levels")}
        rates = (draws.log_gamma(own["log_size"].exp(), rng) + own["count_logits"]).exp()
        levels = [draws.categorical(own["log_levels"][..., span], 1, rng).double() for span in self.spans]
        return torch.cat([draws.poisson(rates, rng), *levels], 2).mT

    def log_prior(self, log_size: Tensor, atoms: Named) -> Tensor:
        """Of log r, the logits and the log probabilities."""
        second, logits = 1 + log_size.exp()[:, None] / self.typical, atoms["count_logits"]
        each = second.log() + logits - (1 + second) * torch.nn.functional.softplus(logits)
        of_levels = (self.level_weights * atoms["log_levels"]).sum((1, 2))
        return self.size_prior().log_prob(log_size) + each.sum((1, 2)) + of_levels

    def sample_log_size(self, chains: int, rng: Generator) -> Tensor:
        with seeded_from(rng):
            return self.size_prior().sample((chains,))

    @property
    def spans(self) -> list[slice]:
        """Each nominal column's place among the levels."""
        return [slice(end - size, end) for size, end in zip(self.sizes, accumulate(self.sizes), strict=True)]


def _log_beta(first: Tensor, second: Tensor) -> Tensor:
    return first.lgamma() + second.lgamma() - (first + second).lgamma()

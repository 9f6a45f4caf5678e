"""A Dirichlet process mixture in any dimension, Σ_k w_k N(μ_k, aΣ) with μ_k ~ N(0, (1 − a)Σ), less its own mean.

It is `CentredLaw` with a matrix F prior on Σ, and like it works on the uncentred mixture.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchbnp.base.named import Named
from torchbnp.components.covariances import inverse_factor
from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import draw_log_shares, log_prob_of_logit
from torchbnp.distributions.settings import ScalarPrior, bounds_of
from torchbnp.distributions.windows import pick, window
from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.ops.rows.labels import by_label
from torchbnp.weights.conjugate import ConjugateSticks
from torchbnp.zero_mean.base import NormalLaw, ZeroMeanState, block_diagonal

CANDIDATES, SPACING = 9, 0.4  # of logit a


@dataclass(frozen=True)
class ClusteredLaw(NormalLaw):
    """`hyper` holds the `scale` of Σ's prior, and the `logit` of a. Every component's whitening is that of aΣ."""

    weights: ConjugateSticks
    smoothness: ScalarPrior  # of a

    def sample_prior(self, chains: int, rng: Generator) -> ZeroMeanState:
        return self._drawn(super().sample_prior(chains, rng), False, rng)

    def start(self, chains: int, rng: Generator) -> ZeroMeanState:
        normal = NormalLaw(self.covariances).start(chains, rng)
        return self._drawn(normal, bounds_of(self.smoothness) == (0, 1), rng)

    def update(self, mix: ZeroMeanState, values: Tensor, rng: Generator) -> tuple[ZeroMeanState, Tensor]:
        mix, labels = self.update_weights(*mix.draw_labels(values, rng), rng)
        return self.update_spreads(mix, labels, values.mT, rng), labels

    def update_weights(self, mix: ZeroMeanState, labels: Tensor, rng: Generator) -> tuple[ZeroMeanState, Tensor]:
        """Given the state's counts. The labels follow their components to their new places."""
        weights, order, _ = self.weights.update(mix.weights, mix.counts, rng)
        moved = replace(mix, weights=weights, means=by_label(mix.means, order), counts=mix.counts.gather(1, order))
        return moved, order.argsort(1).gather(1, labels)

    def draw_means(self, mix: ZeroMeanState, precision: Tensor, shift: Tensor, rng: Generator) -> ZeroMeanState:
        prior = mix.whitening.mT @ mix.whitening * mix.hyper["logit"].exp()[:, None, None, None]
        return replace(
            mix, means=draws.normal_from_precision(shift, precision + block_diagonal(prior), rng).view_as(mix.means)
        )

    def update_spreads(self, mix: ZeroMeanState, labels: Tensor, values: Tensor, rng: Generator) -> ZeroMeanState:
        """a with Σ integrated out, then Σ and its scale, then the empty means. values: (chain, row, column)."""
        is_used, (_, rows, size) = mix.counts[..., None] > 0, values.shape
        deviations, means, used = (
            values - by_label(mix.means, labels),
            mix.means * is_used,
            is_used.sum(1).to(values.dtype),
        )
        logits = window(mix.hyper["logit"], SPACING, CANDIDATES, rng)
        log_within, log_between = logsigmoid(logits), logsigmoid(-logits)
        scatter = (deviations.mT @ deviations)[:, None] / log_within.exp()[..., None, None]
        scatter = scatter + (means.mT @ means)[:, None] / log_between.exp()[..., None, None]
        log_density = self.covariances.log_evidence(mix.hyper["scale"], (rows + used).expand_as(logits), scatter)
        log_density = log_density - size / 2 * (rows * log_within + used * log_between)
        chosen = pick(log_density + log_prob_of_logit(self.smoothness, logits), rng)
        whitening = self.covariances.draw(mix.hyper["scale"], rows + used, by_label(scatter, chosen), rng)
        hyper = {
            "scale": self.covariances.draw_scale(whitening, torch.ones_like(used), rng),
            "logit": logits.gather(1, chosen)[:, 0],
        }
        fresh = self._with_fresh_means(replace(mix, hyper=hyper), whitening, rng)
        return replace(fresh, means=torch.where(is_used, mix.means, fresh.means))

    def widened(self, mix: ZeroMeanState, log_factor: Tensor) -> tuple[ZeroMeanState, Tensor]:
        """As `stretched`, for the deviations from the components' means alone. log_factor: (chain,)."""
        logit, scale = mix.hyper["logit"], mix.hyper["scale"]
        new = logit + 2 * log_factor
        log_total = (logsigmoid(-logit) - logsigmoid(-new))[:, None] / 2
        hyper = {"scale": scale * (2 * log_total).exp()[..., None], "logit": new}
        log_ratio = self.covariances.log_stretch(scale, log_total.expand(-1, scale.shape[1]))
        log_ratio = log_ratio + log_prob_of_logit(self.smoothness, new) - log_prob_of_logit(self.smoothness, logit)
        return replace(mix, whitening=mix.whitening / log_factor.exp()[:, None, None, None], hyper=hyper), log_ratio

    def log_prior(self, mix: ZeroMeanState) -> Tensor:
        logit = mix.hyper["logit"]
        total, between = (
            mix.whitening[:, :1] * (each / 2).exp()[:, None, None, None] for each in (logsigmoid(logit), logit)
        )
        means = (log_determinant(between) - (mix.means @ between[:, 0].mT).square().sum(2) / 2).sum(1)
        spreads = self.covariances.log_prior(mix.hyper["scale"], total) + log_prob_of_logit(self.smoothness, logit)
        return means + spreads + self.weights.log_prior(mix.weights)

    def offset(self, mix: ZeroMeanState) -> Tensor:
        return mix.mean

    def record(self, mix: ZeroMeanState) -> Named:
        smoothness = {"smoothness": mix.hyper["logit"].sigmoid()}
        return self.weights.record(mix.weights, mix.counts) | super().record(mix) | smoothness

    def _drawn(self, normal: ZeroMeanState, is_even: bool, rng: Generator) -> ZeroMeanState:
        """From a normal that has Σ. An even start has a = ½."""
        weights = self.weights.sample_prior(len(normal.means), rng, moderate=is_even)
        log_share, log_rest = draw_log_shares(self.smoothness, normal.weights.edge, rng)
        hyper = normal.hyper | {"logit": (log_share - log_rest) * (not is_even)}
        counts = torch.zeros_like(weights.log_masses)
        return self._with_fresh_means(
            replace(normal, weights=weights, hyper=hyper, counts=counts), normal.whitening, rng
        )

    def _with_fresh_means(self, mix: ZeroMeanState, total: Tensor, rng: Generator) -> ZeroMeanState:
        """total: the whitening of Σ, (chain, 1, column, column)."""
        logit, shape = mix.hyper["logit"][:, None, None], (*mix.counts.shape, total.shape[2])
        means = (-logit).sigmoid().sqrt() * draws.normal(total, rng, shape) @ inverse_factor(total[:, 0]).mT
        return replace(
            mix, means=means, whitening=(total * logit.sigmoid().rsqrt()[..., None]).repeat(1, shape[1], 1, 1)
        )

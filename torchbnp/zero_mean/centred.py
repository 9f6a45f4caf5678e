"""Griffin's Dirichlet process mixtures Σ_k w_k N(μ_k, aσ²), with μ_k ~ N(0, (1 − a)σ²), centred on their own mean.

The sampler works on the uncentred mixture, and on an intercept that lacks its mean. The likelihood is then free of that
mean, and `offset` restores both for the record.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad, softplus

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import draw_log_shares, log_prob_of_logit
from torchbnp.distributions.settings import ScalarPrior, bounds_of
from torchbnp.distributions.windows import pick, window
from torchbnp.ops.rows.labels import by_label
from torchbnp.weights.conjugate import ConjugateSticks
from torchbnp.zero_mean.base import ZeroMeanLaw, ZeroMeanState

CANDIDATES = 5  # of each variance


@dataclass(frozen=True)
class CentredLaw(ZeroMeanLaw):
    """`hyper` holds `within` = log aσ² and `between` = log (1 − a)σ², each (chain,)."""

    weights: ConjugateSticks
    smoothness: ScalarPrior  # of a
    scale: float  # of σ's half-Cauchy prior

    def sample_prior(self, chains: int, rng: Generator) -> ZeroMeanState:
        like = torch.zeros(chains, dtype=torch.float64, device=rng.device)
        log_variance = 2 * (self.scale * (torch.pi / 2 * draws.uniform(like, rng)).tan()).log()
        shares = draw_log_shares(self.smoothness, like, rng)
        return self._drawn(log_variance + shares[0], log_variance + shares[1], rng)

    def start(self, chains: int, rng: Generator) -> ZeroMeanState:
        like = torch.zeros(2, chains, dtype=torch.float64, device=rng.device)
        within, between = draws.normal(like, rng) / 2 + 2 * like.new_tensor(min(self.scale, 0.5)).log()
        if bounds_of(self.smoothness) != (0, 1):
            log_share, log_rest = draw_log_shares(self.smoothness, like[0], rng)
            within = between + log_share - log_rest
        return self._drawn(within, between, rng)

    def update(self, mix: ZeroMeanState, values: Tensor, rng: Generator) -> tuple[ZeroMeanState, Tensor]:
        """Both variances with the means integrated out, then the means, then the weights."""
        mix, labels = mix.draw_labels(values, rng)
        counts, totals = mix.counts, mix.sums(labels, values[:, 0])
        centres = totals / counts.clamp(min=1)
        squares = (values[:, 0] - centres.gather(1, labels)).square().sum(1)[:, None, None]
        within = window(mix.hyper["within"], 2 / (values.shape[2] + 2) ** 0.5, CANDIDATES, rng)[..., None]
        between = window(mix.hyper["between"], 0.7, CANDIDATES, rng)[:, None]
        total = within.exp()[..., None] + between.exp()[..., None] * counts[:, None, None]
        deviance = (total.log() + (totals * centres)[:, None, None] / total).sum(3)
        deviance = deviance + (values.shape[2] - counts.shape[1]) * within + squares / within.exp()
        chosen = pick((self.log_hyperprior(within, between) - deviance / 2).flatten(1), rng)
        within, between = within[..., 0].gather(1, chosen // CANDIDATES), between[:, 0].gather(1, chosen % CANDIDATES)
        precision = counts / within.exp() + 1 / between.exp()
        means = (totals / within.exp() + precision.sqrt() * draws.normal(totals, rng)) / precision
        weights, order, _ = self.weights.update(mix.weights, counts, rng)
        mix = self.rebuilt(replace(mix, weights=weights), means, within[:, 0], between[:, 0])
        return self._selected(mix, order), order.argsort(1).gather(1, labels)

    def draw_means(self, mix: ZeroMeanState, precision: Tensor, shift: Tensor, rng: Generator) -> ZeroMeanState:
        """Draw all the μ_k at once, from that likelihood times their prior N(0, (1 − a)σ²)."""
        prior = (-mix.hyper["between"]).exp()[:, None].expand_as(shift).diag_embed()
        return replace(mix, means=draws.normal_from_precision(shift, precision + prior, rng)[..., None])

    def slide(
        self, mix: ZeroMeanState, moving: Tensor, precision: Tensor, shift: Tensor, rng: Generator
    ) -> tuple[ZeroMeanState, Tensor]:
        """Add one amount to the `moving` means, which the caller takes off its intercept, so that the fit is the same.

        `precision` and `shift` are those of the amount under the intercept's prior.
        """
        own = moving * (-mix.hyper["between"]).exp()[:, None]
        precision, shift = precision + own.sum(1), shift - (own * mix.means[..., 0]).sum(1)
        amount = (shift + precision.sqrt() * draws.normal(shift, rng)) / precision
        return replace(mix, means=mix.means + (moving * amount[:, None])[..., None]), amount

    def extend(self, mix: ZeroMeanState, rng: Generator) -> ZeroMeanState:
        """With one more component, from the prior."""
        added = self.weights.extend(mix.weights.parameters, mix.weights.edge, mix.means.shape[1], rng)
        weights, order = self.weights.join(mix.weights, *added)
        new = (mix.hyper["between"] / 2).exp()[:, None] * draws.normal(mix.counts[:, :1], rng)
        means, within, between = torch.cat([mix.means[..., 0], new], 1), mix.hyper["within"], mix.hyper["between"]
        longer = replace(mix, weights=weights, counts=pad(mix.counts, (0, 1)))
        return self._selected(self.rebuilt(longer, means, within, between), order)

    def rebuilt(self, mix: ZeroMeanState, means: Tensor, within: Tensor, between: Tensor) -> ZeroMeanState:
        """means: (chain, component)."""
        whitening = (-within / 2).exp()[:, None].expand_as(means)[..., None, None].contiguous()
        hyper = mix.hyper | {"within": within, "between": between}
        return ZeroMeanState(mix.weights, means[..., None], whitening, hyper, mix.counts)

    def log_hyperprior(self, within: Tensor, between: Tensor) -> Tensor:
        """Up to a constant. The map to log σ² and logit a has a Jacobian of 1."""
        total, logit = torch.logaddexp(within, between), within - between
        share = log_prob_of_logit(self.smoothness, logit)
        return share + total / 2 - softplus(total - 2 * total.new_full((), self.scale).log())

    def log_prior(self, mix: ZeroMeanState) -> Tensor:
        within, between = mix.hyper["within"], mix.hyper["between"]
        means = -(mix.means.square().sum((1, 2)) / between.exp() + mix.means.shape[1] * between) / 2
        return means + self.log_hyperprior(within, between) + self.weights.log_prior(mix.weights)

    def offset(self, mix: ZeroMeanState) -> Tensor:
        return mix.mean

    def record(self, mix: ZeroMeanState) -> Named:
        smoothness = (mix.hyper["within"] - mix.hyper["between"]).sigmoid()
        return self.weights.record(mix.weights, mix.counts) | super().record(mix) | {"smoothness": smoothness}

    def _drawn(self, within: Tensor, between: Tensor, rng: Generator) -> ZeroMeanState:
        weights = self.weights.sample_prior(len(within), rng)
        means = (between / 2).exp()[:, None] * draws.normal(weights.log_masses, rng)
        return self.rebuilt(ZeroMeanState(weights, means, means, {}, torch.zeros_like(means)), means, within, between)

    def _selected(self, mix: ZeroMeanState, order: Tensor) -> ZeroMeanState:
        return replace(mix, means=by_label(mix.means, order), counts=mix.counts.gather(1, order))

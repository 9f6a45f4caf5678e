"""Bao's mean-constrained finite mixture.

The weights are π_j ∝ (1 − q)^(j − 1), and π_j μ_j = z_j − z_{j−1} with z_0 = z_J = 0, so the mean is zero. The other
z_j are N(0, Ω). A component keeps its label while its `rank` j changes.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, one_hot

from torchbnp.base.named import Named
from torchbnp.components.covariances import CovariancePrior, inverse_factor
from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import distribution_of, log_prob_of_logit
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.settings import ScalarPrior, bounds_of
from torchbnp.distributions.windows import pick, window
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.rows.allocation.reference import log_densities, log_determinant
from torchbnp.ops.rows.labels import by_label
from torchbnp.weights.base import WeightState
from torchbnp.zero_mean.base import ZeroMeanLaw, ZeroMeanState, block_diagonal, moderate_whitening

CANDIDATES = 5  # of q


@dataclass(frozen=True)
class ConstrainedLaw(ZeroMeanLaw):
    components: int
    probability: ScalarPrior  # of q
    covariances: CovariancePrior
    spread: CovariancePrior  # of Ω

    def sample_prior(self, chains: int, rng: Generator) -> ZeroMeanState:
        with seeded_from(rng):
            scale, whitening = self.covariances.sample_prior(chains, self.components)
            spread_scale, spread = self.spread.sample_prior(chains, 1)
            probability = distribution_of(self.probability).sample((chains,)).to(scale.device)
        counts = torch.zeros_like(whitening[..., 0, 0])
        hyper = {
            "scale": scale,
            "spread_scale": spread_scale,
            "spread": spread,
            "rank": draws.uniform(counts, rng).argsort(1),
        }
        weights = geometric_weights(probability.logit(), hyper["rank"])
        free = draws.normal(whitening[:, 1:, 0], rng) @ inverse_factor(spread[:, 0]).mT
        return ZeroMeanState(weights, self._basis(weights.log_masses, hyper["rank"]) @ free, whitening, hyper, counts)

    def start(self, chains: int, rng: Generator) -> ZeroMeanState:
        mix = self.sample_prior(chains, rng)
        logit = -draws.uniform(mix.weights.edge, rng) if bounds_of(self.probability) == (0, 1) else mix.weights.edge
        weights = geometric_weights(logit, mix.hyper["rank"])
        mix = replace(mix, weights=weights, means=0.5 * draws.normal(mix.means, rng))
        return replace(mix, means=mix.means - mix.mean[:, None], whitening=moderate_whitening(mix, rng))

    def update(self, mix: ZeroMeanState, values: Tensor, rng: Generator) -> tuple[ZeroMeanState, Tensor]:
        """Draw the labels; each Σ_j given its values; and Ω given the z_j. Their Wishart scales come first."""
        mix, labels = mix.draw_labels(values, rng)
        errors, free = values.mT - by_label(mix.means, labels), free_moments(mix)
        scale = self.covariances.draw_scale(mix.whitening, mix.counts.clamp(max=1), rng)
        scatter = mix.sums(labels, errors[..., None] * errors[..., None, :])
        whitening, one = self.covariances.draw(scale, mix.counts, scatter, rng), torch.ones_like(mix.counts[:, :1])
        spread_scale = self.spread.draw_scale(mix.hyper["spread"], one, rng)
        spread = self.spread.draw(spread_scale, one * free.shape[1], (free.mT @ free)[:, None], rng)
        hyper = mix.hyper | {"scale": scale, "spread_scale": spread_scale, "spread": spread}
        return replace(mix, whitening=whitening, hyper=hyper), labels

    def draw_means(self, mix: ZeroMeanState, precision: Tensor, shift: Tensor, rng: Generator) -> ZeroMeanState:
        """q and a swap of two neighbouring ranks with the z_j integrated out, since they pin both. Then the z_j."""
        rank, size = mix.hyper["rank"], mix.means.shape[2]
        first = (draws.uniform(mix.weights.edge, rng)[:, None] * (self.components - 1)).long()
        swapped = rank + (rank == first).long() - (rank == first + 1).long()
        ranks = torch.stack([rank, swapped], 1).repeat_interleave(CANDIDATES, 1)
        logits = window(mix.weights.edge, 1.5 * (mix.counts.sum(1) + 4).rsqrt(), CANDIDATES, rng).repeat(1, 2)
        log_weights = geometric_weights(logits, ranks).log_masses
        identity = torch.eye(size, dtype=shift.dtype, device=shift.device)
        basis = (self._basis(log_weights, ranks)[..., None, :, None] * identity[:, None]).flatten(4).flatten(2, 3)
        spread = mix.hyper["spread"].expand(-1, self.components - 1, -1, -1)
        posterior = block_diagonal(spread.mT @ spread)[:, None] + basis.mT @ precision[:, None] @ basis
        factor, failed = torch.linalg.cholesky_ex(posterior)
        whitened = torch.linalg.solve_triangular(factor, basis.mT @ shift[:, None, :, None], upper=False)
        evidence = whitened.square().sum((2, 3)) / 2 - log_determinant(factor)
        target = evidence + (mix.counts[:, None] * log_weights).sum(2) + self._log_prior_of(logits)
        chosen = pick(torch.where(failed == 0, target, -torch.inf), rng)
        logits, rank, basis, factor, whitened = (
            by_label(each, chosen)[:, 0] for each in (logits, ranks, basis, factor, whitened)
        )
        free = torch.linalg.solve_triangular(factor.mT, whitened + draws.normal(whitened, rng), upper=True)
        means = (basis @ free).view(mix.means.shape)
        return replace(mix, weights=geometric_weights(logits, rank), means=means, hyper=mix.hyper | {"rank": rank})

    def log_prior(self, mix: ZeroMeanState) -> Tensor:
        hyper, zeros = mix.hyper, torch.zeros_like(mix.means[:, :1])
        free = log_densities(free_moments(mix).mT, zeros[..., 0], zeros, hyper["spread"]).sum(1)
        covariances = self.covariances.log_prior(hyper["scale"], mix.whitening)
        spread = self.spread.log_prior(hyper["spread_scale"], hyper["spread"])
        return free + covariances + spread + self._log_prior_of(mix.weights.edge)

    def record(self, mix: ZeroMeanState) -> Named:
        order = mix.hyper["rank"].argsort(1)
        record = {name: by_label(values, order) for name, values in super().record(mix).items()}
        return record | {"probability": mix.weights.edge.sigmoid(), "clusters": mix.counts.clamp(max=1).sum(1)}

    def _basis(self, log_weights: Tensor, rank: Tensor) -> Tensor:
        """From the z_j to the means: (..., component, component − 1)."""
        return -one_hot(rank, self.components).diff(dim=-1) * (-log_weights).exp()[..., None]

    def _log_prior_of(self, logit: Tensor) -> Tensor:
        return log_prob_of_logit(self.probability, logit)


def geometric_weights(logit: Tensor, rank: Tensor) -> WeightState:
    """The edge holds the logit of q."""
    return WeightState({}, (rank * logsigmoid(-logit)[..., None]).log_softmax(-1), logit)


def free_moments(mix: ZeroMeanState) -> Tensor:
    """The z_j: (chain, component − 1, column)."""
    moments = mix.weights.log_masses.exp()[..., None] * mix.means
    return running_sums(by_label(moments, mix.hyper["rank"].argsort(1)), 1)[:, :-1]

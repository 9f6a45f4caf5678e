"""Moves between the modes of a mean-constrained mixture, with the labels and the subjects' effects integrated out.

The components stay where they are among the subjects, so the mixture's mean moves, and a regression's coefficients take
that over. Each move returns the new mixture and the mean that it has handed on, (chain, column).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.components.covariances import inverse_factor
from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import draw_log_shares
from torchbnp.distributions.windows import pick
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.rows.allocation.reference import log_densities
from torchbnp.ops.rows.labels import by_label
from torchbnp.weights.base import in_place
from torchbnp.zero_mean.base import ZeroMeanState
from torchbnp.zero_mean.constrained import ConstrainedLaw, free_moments, geometric_weights
from torchbnp.zero_mean.evidence import Evidence

MOST_CANDIDATES, MOST_CELLS = 24, 2**16


class Pull(NamedTuple):
    """The coefficients' prior, as a normal likelihood of the mean that they take over."""

    precision: Tensor  # (column, column)
    shift: Tensor  # (chain, column)

    def at(self, means: Tensor) -> Tensor:
        return (means * (self.shift[:, None] - means @ self.precision / 2)).sum(2)


Jump = Callable[[ConstrainedLaw, ZeroMeanState, Evidence, Pull, Generator], tuple[ZeroMeanState, Tensor]]


def reweigh(
    law: ConstrainedLaw, mix: ZeroMeanState, evidence: Evidence, pull: Pull, rng: Generator
) -> tuple[ZeroMeanState, Tensor]:
    """Choose among the present q and ranks and many from their prior.

    Geometric weights can make up a cluster's weight in several ways, between which nothing else passes quickly.
    """
    logit = mix.weights.edge[:, None]
    zeros = torch.zeros_like(logit).expand(-1, candidates_for(evidence.quadratic.shape[3]))
    taken, left = draw_log_shares(law.probability, zeros, rng)
    logits, shuffled = torch.cat([logit, taken - left], 1), draws.uniform(zeros, rng, (*zeros.shape, law.components))
    ranks = torch.cat([mix.hyper["rank"][:, None], shuffled.argsort(2)], 1)
    log_weights = geometric_weights(logits, ranks).log_masses
    weights = log_weights.exp()
    centres = weights @ mix.means
    moments = weights[..., None] * (mix.means[:, None] - centres[:, :, None])
    free = (ranks[:, :, None] <= in_place(mix.counts)[:, None, :-1, None]).to(moments.dtype) @ moments
    squares = (free.flatten(1, 2) @ mix.hyper["spread"][:, 0].mT).view(*logits.shape, -1).square().sum(2)
    prior = pull.at(centres) + mix.means.shape[2] * log_weights.sum(2) - squares / 2
    chosen = pick((weights @ evidence.at(mix.means).softmax(1)).log().sum(2) + prior, rng)
    logit, rank, centre = (by_label(each, chosen)[:, 0] for each in (logits, ranks, centres))
    means, hyper = mix.means - centre[:, None], mix.hyper | {"rank": rank}
    return replace(mix, weights=geometric_weights(logit, rank), means=means, hyper=hyper), centre


def relocate(
    law: ConstrainedLaw, mix: ZeroMeanState, evidence: Evidence, pull: Pull, rng: Generator
) -> tuple[ZeroMeanState, Tensor]:
    """Choose one of the lighter components' mean among its present one and many from its prior or near the others.

    That prior's width is inversely proportional to the weight, so an empty component seldom finds the subjects alone.
    """
    log_weights, rank, count = mix.weights.log_masses, mix.hyper["rank"], candidates_for(evidence.quadratic.shape[3])
    which = draws.categorical(rank.to(log_weights.dtype).log(), 1, rng)
    moving = in_place(mix.counts) == which
    weight, mean = log_weights.gather(1, which).exp(), by_label(mix.means, which)
    others = replace(mix, weights=replace(mix.weights, log_masses=log_weights.masked_fill(moving, -torch.inf)))

    # Each z_j changes by its `slope` times the change in the mean.
    later = (rank.gather(1, which) <= in_place(mix.counts)).to(weight.dtype)
    slope = weight * (later - running_sums(log_weights.gather(1, rank.argsort(1)).exp(), 1))[:, :-1]
    information = slope.square().sum(1)[:, None, None]
    centre, root = (
        mean - slope[:, None] @ free_moments(mix) / information,
        mix.hyper["spread"] * information[:, None].sqrt(),
    )
    noise = draws.normal(mean, rng, (len(mean), count, mix.means.shape[2]))
    far, near = centre + noise @ inverse_factor(root[:, 0]).mT, others.simulate(count, rng).mT
    places = torch.cat([mean, torch.where(draws.uniform(noise[..., :1], rng) < 0.5, far, near)], 1)

    prior = log_densities(places.mT, torch.zeros_like(weight), centre, root)
    proposal = torch.logaddexp(prior, others.log_densities(places.mT) - (-weight).log1p())
    rest = (others.weights.log_masses[..., None] + evidence.at(mix.means)).logsumexp(1, True)
    rows = torch.logaddexp(rest, weight.log()[..., None] + evidence.moved(which, places)).sum(2)
    change = by_label(places, pick(rows + prior - proposal + pull.at(weight[..., None] * (places - mean)), rng)) - mean
    handed = weight[..., None] * change
    return replace(mix, means=mix.means + moving[..., None] * change - handed), handed[:, 0]


def candidates_for(subjects: int) -> int:
    return min(MOST_CANDIDATES, 1 + MOST_CELLS // subjects)

"""Whether a default prior, rather than the data, holds a coefficient."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.reporting.words import listed

LEAST_SHARE = 0.2  # of the prior's variance that is left
LEAST_PULL = 0.5  # in posterior sds; a shift of this size leaves a 90% interval covering 86%
MOST_NAMED = 4


class CoefficientPrior(NamedTuple):
    """Independent normal priors on standard coefficients, with the draws of those coefficients."""

    draws: Tensor  # (chain, draw, coefficient)
    mean: Tensor | float
    sd: Tensor | float
    to_user: Tensor  # (reported, coefficient)
    names: Sequence[str]  # of the reported ones
    setting: str  # that replaces the default


def prior_warnings(prior: CoefficientPrior, weights: Tensor) -> list[str]:
    """weights: of the draws, summing to 1.

    Were the posterior normal with mean m and covariance V, a prior of precision P would have moved it by V P (m₀ − m).
    """
    scores = ((prior.draws - prior.mean) / prior.sd).flatten(0, 1)  # whose prior is N(0, I)
    to_user = prior.to_user * prior.sd
    mean = weights @ scores
    reported = (scores - mean) @ to_user.T
    variance = weights @ reported.square()
    share = variance / to_user.square().sum(1)
    pull = ((weights * ((scores - mean) @ mean)) @ reported).abs() / variance.sqrt()
    held = torch.nonzero((share > LEAST_SHARE) | (pull > LEAST_PULL))[:, 0].tolist()
    if not held:
        return []
    names = [f"'{prior.names[j]}'" for j in held[:MOST_NAMED]]
    names += [f"{len(held) - MOST_NAMED} more"] * (len(held) > MOST_NAMED)
    return [
        f"HELD BY THE PRIOR: the default prior, rather than the data, decides the size of {listed(names)}. The "
        f"posterior sd is up to {share[held].max().sqrt():.0%} of the prior's, and the prior moves an estimate by up "
        f"to {pull[held].max():.1f} posterior sds. Merge rare levels or leave terms out, or set {prior.setting} to "
        "what you believe, and report it."
    ]

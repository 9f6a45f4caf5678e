"""Priors on one number that a user may also fix, and the move that serves any of them."""

import functools
import math
from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchbnp.distributions import by_name, draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.settings import BetaPrior, GammaPrior, InverseGammaPrior, PyroPrior, ScalarPrior, bounds_of

WALKS, SHORTEST_WALK, LONGEST_WALK = 8, 0.05, 4.0  # steps are spread between these lengths, so nothing needs tuning


def bounded_prior(prior: tuple[float, float] | ScalarPrior, like: Tensor) -> dist.TorchDistribution:
    """A pair is the bounds of a uniform prior, and equal ones fix the value."""
    if not isinstance(prior, tuple):
        return distribution_of(prior, like.device)
    lowest, highest = prior
    if lowest == highest:
        return dist.Delta(like.new_tensor(lowest))
    return dist.Uniform(like.new_tensor(lowest), like.new_tensor(highest), validate_args=False)


@functools.cache
def distribution_of(prior: ScalarPrior, device: torch.device | str = "cpu") -> dist.TorchDistribution:
    if isinstance(prior, PyroPrior):
        return by_name.build(prior.prior, prior.arguments, device, validate=False)
    family = {GammaPrior: dist.Gamma, InverseGammaPrior: dist.InverseGamma, BetaPrior: dist.Beta}.get(type(prior))
    numbers = torch.tensor([value for key, value in prior if key != "prior"], dtype=torch.float64, device=device)
    return (family or dist.Uniform)(*numbers, validate_args=False)


def quantile_of(prior: ScalarPrior, probability: float) -> float:
    """Roughly, and the same every time. Few of Pyro's distributions have a quantile function."""
    with seeded_from(Generator().manual_seed(0)):
        return float(distribution_of(prior).sample((4000,)).quantile(probability))


def unconstrain(prior: ScalarPrior, value: Tensor) -> Tensor:
    """Map the prior's range onto the whole line, by a log or a logit."""
    lower, upper = bounds_of(prior)
    if lower == -math.inf:
        return value
    return (value - lower).log() if upper == math.inf else ((value - lower) / (upper - lower)).logit()


def constrain(prior: ScalarPrior, free: Tensor) -> Tensor:
    lower, upper = bounds_of(prior)
    if lower == -math.inf:
        return free
    return lower + free.exp() if upper == math.inf else lower + (upper - lower) * free.sigmoid()


def unconstrained_log_prob(prior: ScalarPrior, value: Tensor) -> Tensor:
    """The log density of `unconstrain(prior, value)`, up to a constant."""
    lower, upper = bounds_of(prior)
    log_prob = distribution_of(prior, value.device).log_prob(value)
    if lower == -math.inf:
        return log_prob
    stretch = value - lower if upper == math.inf else (value - lower) * (upper - value)
    return log_prob + stretch.log()


def log_prob_of_logit(prior: ScalarPrior, logit: Tensor) -> Tensor:
    """Of the logit of a share with this prior, up to a constant. −∞ outside the prior's range."""
    if isinstance(prior, BetaPrior):
        return prior.a * logsigmoid(logit) + prior.b * logsigmoid(-logit)
    share = logit.sigmoid()
    lower, upper = bounds_of(prior)
    log_prob = distribution_of(prior, logit.device).log_prob(share) + logsigmoid(logit) + logsigmoid(-logit)
    return torch.where((share > lower) & (share < upper), log_prob, -torch.inf)


def draw_log_shares(prior: ScalarPrior, like: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    """log p and log(1 − p), for shares p from the prior. like: zeros of their shape."""
    if isinstance(prior, BetaPrior):
        return draws.log_beta(like + prior.a, like + prior.b, rng)
    with seeded_from(rng):
        share = distribution_of(prior, like.device).sample(like.shape)
    return share.log(), (-share).log1p()


def walk(prior: ScalarPrior, value: Tensor, log_likelihood: Callable[[Tensor], Tensor], rng: Generator) -> Tensor:
    """Random-walk Metropolis on a parameter whose prior is not conjugate.

    value: any shape, each entry moving on its own. log_likelihood: of such values, up to a constant.
    """
    current = log_likelihood(value) + unconstrained_log_prob(prior, value)
    for _ in range(WALKS):
        length = SHORTEST_WALK * (LONGEST_WALK / SHORTEST_WALK) ** draws.uniform(value, rng)
        new = constrain(prior, unconstrain(prior, value) + length * draws.normal(value, rng))
        proposed = log_likelihood(new) + unconstrained_log_prob(prior, new)
        accepted = (draws.uniform(value, rng).log() < proposed - current) & proposed.isfinite()
        value = torch.where(accepted, new, value)
        current = torch.where(accepted, proposed, current)
    return value

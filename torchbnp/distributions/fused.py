"""Priors on one number in `fused` kernels, each as a line of numbers."""

import math

from torchbnp.distributions.settings import BetaPrior, GammaPrior, InverseGammaPrior, UniformPrior, bounds_of
from torchbnp.ops.runtime.jit import Array, leaf

FAMILY, FIRST, SECOND, LOWER, UPPER = range(5)
FIXED, GAMMA, INVERSE_GAMMA, BETA, UNIFORM = range(5)
_FAMILIES = {
    float: FIXED,
    int: FIXED,
    GammaPrior: GAMMA,
    InverseGammaPrior: INVERSE_GAMMA,
    BetaPrior: BETA,
    UniformPrior: UNIFORM,
}


def can_fuse(prior: object) -> bool:
    return type(prior) in _FAMILIES


def numbers_of(prior: float | GammaPrior | InverseGammaPrior | BetaPrior | UniformPrior) -> tuple[float, ...]:
    own = (prior, 0) if isinstance(prior, int | float) else [value for key, value in prior if key != "prior"]
    return _FAMILIES[type(prior)], *own, *bounds_of(prior)


@leaf
def stepped(prior: Array, value: float, step: float) -> float:
    """The value moved by a step on the scale of `unconstrain`."""
    above = (value - prior[LOWER]) * math.exp(step)
    if prior[UPPER] == math.inf:
        return prior[LOWER] + above
    return prior[LOWER] + (prior[UPPER] - prior[LOWER]) * (above / (above + (prior[UPPER] - value)))


@leaf
def unconstrained_log_prob(prior: Array, value: float) -> float:
    family = int(prior[FAMILY])
    if family == GAMMA:
        return prior[FIRST] * math.log(value) - prior[SECOND] * value
    if family == INVERSE_GAMMA:
        return -prior[FIRST] * math.log(value) - prior[SECOND] / value
    if family == BETA:
        return prior[FIRST] * math.log(value) + prior[SECOND] * math.log1p(-value)
    return math.log((value - prior[LOWER]) * (prior[UPPER] - value))

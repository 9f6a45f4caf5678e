"""From a user's settings to truncated weights."""

import math

import numpy as np
from scipy import special

from torchbnp.distributions.scalar_priors import quantile_of
from torchbnp.distributions.settings import BetaPrior, GammaPrior, InverseGammaPrior, PyroPrior, UniformPrior
from torchbnp.errors import InputError
from torchbnp.weights.base import TruncatedWeights
from torchbnp.weights.clusters import IMPLIED, parameters_for_clusters
from torchbnp.weights.custom import CustomSticks
from torchbnp.weights.finite import FiniteDirichlet
from torchbnp.weights.jumps import CompoundPoisson, FergusonKlass
from torchbnp.weights.settings import Method, StickWeights, Value, Weights, truncation_method
from torchbnp.weights.sticks import BetaSticks, GeometricSticks

FEWEST_DEFAULT, SLOW_DEFAULT, MOST_DEFAULT = 25, 100, 300
# No particle stands for a process that has no jump yet at the first level, which has probability exp(−level).
SHORTEST_POISSON_START = 10


def build_weights(
    settings: Weights | StickWeights, method: Method | None, level: int | None, rows: int, max_level: int | None = None
) -> TruncatedWeights:
    """The weights' prior, with its updates.

    method, level: the truncation's, or None for the defaults.
    rows: the number that `expected_clusters` refers to.
    max_level: that of an adaptive truncation.
    """
    method = truncation_method(settings, method)
    parameters = settings.parameters()
    if isinstance(settings, StickWeights):
        level = level or SLOW_DEFAULT
    elif settings.expected_clusters is not None:
        parameters = parameters_for_clusters(settings.expected_clusters, rows, settings.kind, **parameters)
        del parameters["kind"]
    parameters |= IMPLIED.get(settings.kind, {})
    level = level or _default_level(parameters, method)
    if max_level and max_level <= level:
        raise InputError(f"adaptive.max_level should be above the starting truncation of {level}")
    if max_level and method == "compound_poisson" and level < SHORTEST_POISSON_START:
        raise InputError(f"an adaptive compound_poisson truncation should start at {SHORTEST_POISSON_START} or more")
    if isinstance(settings, StickWeights):
        return CustomSticks(parameters, level, method == "renormalised", settings)
    if method in ("renormalised", "stick_breaking"):
        sticks = GeometricSticks if settings.kind == "geometric" else BetaSticks
        return sticks(parameters, level, method == "renormalised")
    if method == "finite_dirichlet":
        return FiniteDirichlet(parameters, level)
    return (FergusonKlass if method == "ferguson_klass" else CompoundPoisson)(parameters, level)


def _default_level(parameters: dict[str, Value], method: Method) -> int:
    """Leaves a weight of 0.001 under the Dirichlet process that decays as slowly as the prior makes plausible."""
    if "probability" in parameters:
        concentration = 1 / _quantile(parameters["probability"], 0.05) - 1
    elif "a" in parameters:
        concentration = _quantile(parameters["b"], 0.95) / _quantile(parameters["a"], 0.05)
    else:
        concentration = _quantile(parameters["concentration"], 0.95)
    error_falls_slowly = parameters.get("discount", 0) != 0 or method == "finite_dirichlet"
    fewest = SLOW_DEFAULT if error_falls_slowly else FEWEST_DEFAULT
    return math.ceil(np.clip(math.log(1000) / math.log1p(1 / np.clip(concentration, 0.01, 1e6)), fewest, MOST_DEFAULT))


def _quantile(value: Value, probability: float) -> float:
    match value:
        case GammaPrior():
            return special.gammaincinv(value.shape, probability) / value.rate
        case InverseGammaPrior():
            return value.scale / special.gammainccinv(value.shape, probability)
        case BetaPrior():
            return special.betaincinv(value.a, value.b, probability)
        case UniformPrior():
            return value.lower + probability * (value.upper - value.lower)
        case PyroPrior():
            return quantile_of(value, probability)
    return value[-1] if isinstance(value, list) else value

"""The parameters, method and level that a user's settings come to. Loads no PyTorch."""

import math

import numpy as np
import scipy  # its slow submodules load on first use

from torchbnp.base.errors import InputError
from torchbnp.distributions.settings import BetaPrior, GammaPrior, InverseGammaPrior, PyroPrior, UniformPrior
from torchbnp.weights.clusters import IMPLIED, parameters_for_clusters
from torchbnp.weights.settings import Method, StickWeights, Value, Weights, truncation_method

FEWEST_DEFAULT, SLOW_DEFAULT, MOST_DEFAULT = 25, 100, 300
# No particle stands for a process that has no jump yet at the first level, which has probability exp(−level).
SHORTEST_POISSON_START = 10


def resolve_weights(
    settings: Weights | StickWeights, method: Method | None, level: int | None, rows: int, max_level: int | None = None
) -> tuple[dict[str, Value], Method, int]:
    """Arguments are as in `build_weights`."""
    method = truncation_method(settings, method)
    parameters = settings.parameters()
    if isinstance(settings, StickWeights):
        level = level or SLOW_DEFAULT
    elif settings.kind == "finite_mixture":
        level = level or _poisson_reach(prior_quantile(parameters["rate"], 0.95))
    elif settings.expected_clusters is not None:
        parameters = parameters_for_clusters(settings.expected_clusters, rows, settings.kind, **parameters)
        del parameters["kind"]
    parameters |= IMPLIED.get(settings.kind, {})
    if epsilon := getattr(settings, "epsilon", None):
        level = level or _poisson_reach(-math.log(epsilon) * prior_quantile(parameters["concentration"], 0.99))
    level = level or _default_level(parameters, method)
    if max_level and max_level <= level:
        raise InputError(f"adaptive.max_level should be above the starting truncation of {level}")
    if max_level and method == "compound_poisson" and level < SHORTEST_POISSON_START:
        raise InputError(f"an adaptive compound_poisson truncation should start at {SHORTEST_POISSON_START} or more")
    return parameters, method, level


def _poisson_reach(mean: float) -> int:
    return min(MOST_DEFAULT, max(FEWEST_DEFAULT, math.ceil(2 + mean + 4 * math.sqrt(mean))))


def _default_level(parameters: dict[str, Value], method: Method) -> int:
    """Leaves a weight of 0.001 under the Dirichlet process that decays as slowly as the prior makes plausible."""
    if "probability" in parameters:
        concentration = 1 / prior_quantile(parameters["probability"], 0.05) - 1
    elif "a" in parameters:
        concentration = prior_quantile(parameters["b"], 0.95) / prior_quantile(parameters["a"], 0.05)
    else:
        concentration = prior_quantile(parameters["concentration"], 0.95)
    error_falls_slowly = parameters.get("discount", 0) != 0 or method == "finite_dirichlet"
    fewest = SLOW_DEFAULT if error_falls_slowly else FEWEST_DEFAULT
    return math.ceil(np.clip(math.log(1000) / math.log1p(1 / np.clip(concentration, 0.01, 1e6)), fewest, MOST_DEFAULT))


def prior_quantile(value: Value, probability: float) -> float:
    match value:
        case GammaPrior():
            return scipy.special.gammaincinv(value.shape, probability) / value.rate
        case InverseGammaPrior():
            return value.scale / scipy.special.gammainccinv(value.shape, probability)
        case BetaPrior():
            return scipy.special.betaincinv(value.a, value.b, probability)
        case UniformPrior():
            return value.lower + probability * (value.upper - value.lower)
        case PyroPrior():
            from torchbnp.distributions.scalar_priors import quantile_of

            return quantile_of(value, probability)
    return value[-1] if isinstance(value, list) else value

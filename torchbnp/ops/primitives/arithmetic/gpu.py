"""The namesakes of the functions in `cpu`. A GPU has no loops to vectorise, so these are the plain formulas."""

import math

from torchbnp.ops.runtime.gpu_source import Real


def rough_exp(x: float) -> float:
    return math.exp(x)


def rough_softplus_rest(x: float) -> float:
    return math.log1p(math.exp(-abs(x)))


def rough_logistic(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


def row_max(first: float, second: float) -> float:
    return max(first, second)


def row_exp(x: float) -> float:
    return math.exp(x)


def row_log(x: float) -> float:
    return math.log(x)


def log_share(hazard: float) -> float:
    """log(1 − exp(−hazard))."""
    return math.log(-math.expm1(-hazard))


def real_exp(x: Real) -> Real:
    return math.exp(x)


def real_log(x: Real) -> Real:
    return math.log(x)


def real_cdf(x: Real) -> Real:
    return 0.5 * math.erfc(-x / math.sqrt(2.0))

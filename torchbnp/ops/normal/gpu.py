"""The standard normal on an interval, in double precision, from the few functions that Triton has on every device."""

import math

import triton
import triton.language as tl

from torchbnp.ops.normal.reference import LOG_ROOT_TWO_PI

_LOG_ROOT_TWO_PI, _ROOT_HALF = tl.constexpr(LOG_ROOT_TWO_PI), tl.constexpr(math.sqrt(0.5))
_FAR = tl.constexpr(4.5)  # beyond this 1 + erf has lost five digits, and a short continued fraction has converged


@triton.jit
def truncated_normal_quantile(lower: tl.tensor, upper: tl.tensor, probability: tl.tensor) -> tl.tensor:
    reflected = lower > -upper
    left, right = tl.where(reflected, -upper, lower), tl.where(reflected, -lower, upper)
    probability = tl.where(reflected, 1 - probability, probability)
    log_left, _ = _log_cdf(left)
    log_right, _ = _log_cdf(right)
    log_area = log_right + tl.log(probability + (1 - probability) * tl.exp(log_left - log_right))
    area = tl.exp(log_area)
    quantile = _left_quantile(tl.where(area > 0.5, tl.log(1 - area), log_area))
    quantile = tl.minimum(tl.maximum(tl.where(area > 0.5, -quantile, quantile), left), right)
    return tl.where(reflected, -quantile, quantile)


@triton.jit
def _log_cdf(x: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """log Φ(x), and Φ(x) / φ(x)."""
    distance = tl.maximum(-x, _FAR)
    fraction = distance
    for order in tl.static_range(14, 0, -1):
        fraction = distance + order / fraction
    near, log_density = tl.log(0.5 + 0.5 * tl.erf(x * _ROOT_HALF)), -0.5 * x * x - _LOG_ROOT_TWO_PI
    far = x < -_FAR
    return tl.where(far, log_density - tl.log(fraction), near), tl.where(far, 1 / fraction, tl.exp(near - log_density))


@triton.jit
def _left_quantile(log_area: tl.tensor) -> tl.tensor:
    """Newton's steps on log Φ, from Abramowitz and Stegun's 26.2.22, which is within 0.003."""
    root = tl.sqrt(-2 * log_area)
    x = (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root)) - root
    for _ in tl.static_range(3):
        log_cdf, ratio = _log_cdf(x)
        x -= (log_cdf - log_area) * ratio
    return x

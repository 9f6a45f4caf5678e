"""Double-precision normal masses and truncated quantiles, for the few rows that single precision cannot serve.

The GPU's kernels call these too, in the far tails.
"""

import math

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.runtime.jit import leaf


@leaf
def log_normal_mass(lower: float, upper: float) -> float:
    if lower > -upper:
        lower, upper = -upper, -lower
    log_upper = _log_cdf(upper)
    return log_upper + math.log(-math.expm1(_log_cdf(lower) - log_upper))


@leaf
def truncated_normal_quantile(lower: float, upper: float, probability: float) -> float:
    sign = 1.0
    if lower > -upper:
        lower, upper, probability, sign = -upper, -lower, 1.0 - probability, -1.0
    log_upper = _log_cdf(upper)
    target = log_upper + math.log(probability + (1.0 - probability) * math.exp(_log_cdf(lower) - log_upper))
    # log Φ is concave, so Newton's steps rise to the root from this start below it.
    x = -math.sqrt(-2.0 * target)
    for _ in range(50):
        log_cdf = _log_cdf(x)
        slope = -x if x < -1e4 else math.exp(-0.5 * x * x - LOG_ROOT_TWO_PI - log_cdf)
        step = (target - log_cdf) / slope
        x += step
        if abs(step) < 1e-13 * (1.0 + abs(x)):
            break
    return sign * min(max(x, lower), upper)


@leaf
def _log_cdf(x: float) -> float:
    if x > -35.0:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    inverse = 1.0 / (x * x)
    series = 1.0 - inverse * (1.0 - 3.0 * inverse * (1.0 - 5.0 * inverse * (1.0 - 7.0 * inverse)))
    return -0.5 * x * x - LOG_ROOT_TWO_PI + math.log(series / -x)

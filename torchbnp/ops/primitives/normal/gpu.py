"""The standard normal on an interval. Beyond the reach of plain probabilities, the CPU's formulas serve."""

import math

import warp as wp

from torchbnp.ops.primitives.normal import cpu
from torchbnp.ops.runtime.gpu_math import never_inlined

FAR_TAIL = -35.0
_ROOT_TWO = math.sqrt(2)
_far_log_mass, _far_quantile = cpu.log_normal_mass, cpu.truncated_normal_quantile


@never_inlined
def normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x / _ROOT_TWO)


@never_inlined
def normal_quantile(probability: float) -> float:
    return -_ROOT_TWO * wp.erfcinv(2.0 * probability)


def normal_mass(lower: float, upper: float) -> float:
    """Intervals that lie mostly above zero are mirrored, since Φ keeps its precision only on the left."""
    if lower > -upper:
        return normal_cdf(-lower) - normal_cdf(-upper)
    return normal_cdf(upper) - normal_cdf(lower)


@never_inlined
def log_normal_mass(lower: float, upper: float) -> float:
    if min(upper, -lower) < FAR_TAIL:
        return _far_log_mass(lower, upper)
    return math.log(normal_mass(lower, upper))


@never_inlined
def truncated_normal_quantile(lower: float, upper: float, probability: float) -> float:
    if min(upper, -lower) < FAR_TAIL:
        return _far_quantile(lower, upper, probability)
    sign = -1.0 if lower > -upper else 1.0
    area = (1.0 - probability) * normal_cdf(sign * lower) + probability * normal_cdf(sign * upper)
    return min(max(sign * normal_quantile(area), lower), upper)

"""Double-precision logarithms and exponentials, without libm calls, so that the loops vectorise."""

import math

import numpy as np

from torchbnp.ops.runtime.jit import inline, reinterpret

_LOG_2 = math.log(2)
_EXPM1_SERIES = tuple(1 / math.factorial(power) for power in range(12, 0, -1))
_ARTANH_SERIES = tuple(2 / power for power in range(19, 0, -2))


@inline
def log(x: float) -> float:
    exponent = (reinterpret(x) - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa in [√½, √2)
    mantissa = reinterpret(reinterpret(x) - (exponent << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = 0.0
    for coefficient in _ARTANH_SERIES:
        series = series * ratio * ratio + coefficient
    return exponent * _LOG_2 + ratio * series if x > 0.0 else (-np.inf if x == 0.0 else np.nan)


@inline
def exp(x: float) -> float:
    """The argument is held within ±700."""
    bounded = 700.0 if x > 700.0 else (-700.0 if x < -700.0 else x)
    whole = np.rint(bounded / _LOG_2)
    rest = bounded - whole * _LOG_2
    series = 0.0
    for coefficient in _EXPM1_SERIES:
        series = (series + coefficient) * rest
    return reinterpret((np.int64(np.int32(whole)) + 1023) << 52) * (1.0 + series)


@inline
def one_minus_exp(hazard: float) -> float:
    """1 − exp(−hazard), for a hazard that is not negative."""
    bounded = 50.0 if hazard > 50.0 else hazard
    whole = np.rint(-bounded / _LOG_2)
    rest = -bounded - whole * _LOG_2
    series = 0.0
    for coefficient in _EXPM1_SERIES:
        series = (series + coefficient) * rest
    power = reinterpret((np.int64(np.int32(whole)) + 1023) << 52)
    return -series if whole == 0.0 else 1.0 - power * (1.0 + series)

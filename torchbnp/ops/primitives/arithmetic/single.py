"""Single-precision special functions without branches or libm calls, so that loops over them vectorise.

The polynomials are Chebyshev interpolants, fitted on import. Errors are a few units of float32's last place.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy import float32, int32
from numpy.polynomial import Chebyshev, Polynomial

from torchbnp.ops.runtime.jit import Array, inline, reinterpret

LOG2_E = float(np.log2(np.e))
SMALLEST_TAIL = 1e-15  # `left_quantile` and `tail` hold down to this probability, 7.9 standard deviations out


def _interpolant(function: Callable[[Array], Array], degree: int, low: float, high: float) -> tuple[float32, ...]:
    """The interval's midpoint, then the coefficients about it, highest first."""
    middle = (low + high) / 2
    series = Chebyshev.interpolate(lambda x: function(x + middle), degree, [low - middle, high - middle])
    return tuple(float32(value) for value in [middle, *series.convert(kind=Polynomial).coef[::-1]])


_EXP2 = _interpolant(np.exp2, 5, -0.5, 0.5)
_TAIL = _interpolant(
    lambda t: torch.special.erfcx(torch.tensor((3 / t - 3) / np.sqrt(2))).numpy() / (2 * t), 8, 0.24, 1.0
)
_QUANTILE = _interpolant(
    lambda r: torch.special.ndtri(torch.tensor(-0.5 / r**2).exp()).numpy() + 1 / r, 12, 0.118, 0.85
)


@inline
def _evaluate(polynomial: tuple[float32, ...], x: float32) -> float32:
    x -= polynomial[0]
    total = polynomial[1]
    for coefficient in polynomial[2:]:
        total = total * x + coefficient
    return total


@inline
def exp2(x: float32) -> float32:
    """2^x for x ≤ 0. Exactly 0 below 2⁻⁸⁰, which keeps slow subnormal numbers out of later arithmetic."""
    bounded = x if x > float32(-80) else float32(-80)
    whole = np.rint(bounded)
    power = reinterpret(int32((int32(whole) + int32(127)) << int32(23)))
    return _evaluate(_EXP2, bounded - whole) * power if x > float32(-80) else float32(0)


@inline
def log(x: float32) -> float32:
    """The natural logarithm of a positive number, by the series of artanh."""
    exponent = int32(int32(reinterpret(x) - int32(0x3F3504F3)) >> int32(23))  # leaves a mantissa in [√½, √2)
    mantissa = reinterpret(int32(reinterpret(x) - int32(exponent << int32(23))))
    ratio = (mantissa - float32(1)) / (mantissa + float32(1))
    square = ratio * ratio
    series = float32(2) + square * (float32(2 / 3) + square * (float32(2 / 5) + square * float32(2 / 7)))
    return float32(exponent) * float32(1 / LOG2_E) + ratio * series


@inline
def tail(x: float32) -> float32:
    """Φ(−|x|)."""
    distance = abs(x) if abs(x) < float32(16) else float32(16)
    t = float32(3) / (float32(3) + distance)
    return exp2(float32(-0.5 * LOG2_E) * distance * distance) * t * _evaluate(_TAIL, t)


@inline
def left_quantile(probability: float32) -> float32:
    """Φ⁻¹(probability), for a probability from SMALLEST_TAIL to ½."""
    root = np.sqrt(float32(-2) * log(probability))
    return _evaluate(_QUANTILE, float32(1) / root) - root

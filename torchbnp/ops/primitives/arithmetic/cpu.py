"""Functions for the rows of `fused` kernels, whose loops they let vectorise. The GPU's namesakes are exact."""

import math

from numpy import float32

from torchbnp.ops.primitives.arithmetic.double import exp, log, one_minus_exp
from torchbnp.ops.primitives.arithmetic.single import LOG2_E, exp2, tail
from torchbnp.ops.primitives.arithmetic.single import log as single_log
from torchbnp.ops.runtime.jit import Real, inline, larger


@inline
def rough_exp(x: float) -> float:
    """In single precision, for x < 80. It is 0 below −55."""
    return float(exp2(float32(x * LOG2_E)))


@inline
def rough_softplus_rest(x: float) -> float:
    """log(1 + exp(−|x|)), to about 1e-7."""
    return float(single_log(float32(1) + exp2(float32(-abs(x) * LOG2_E))))


@inline
def rough_logistic(x: float) -> float:
    """To about 1e-7."""
    small = exp2(float32(-abs(x) * LOG2_E))
    return float((float32(1) if x > 0.0 else small) / (float32(1) + small))


@inline
def row_max(first: float, second: float) -> float:
    """Of two numbers. A running `max` would compile to masked stores."""
    return larger(first, second)


@inline
def row_exp(x: float) -> float:
    return exp(x)


@inline
def row_log(x: float) -> float:
    return log(x) if x < math.inf else x


@inline
def log_share(hazard: float) -> float:
    """log(1 − exp(−hazard))."""
    return log(one_minus_exp(hazard))


@inline
def real_exp(x: Real) -> Real:
    """For x ≤ 0."""
    return exp2(x * float32(LOG2_E))


@inline
def real_log(x: Real) -> Real:
    """For x > 0."""
    return single_log(x)


@inline
def real_cdf(x: Real) -> Real:
    """Φ(x)."""
    return tail(x) if x < float32(0) else float32(1) - tail(x)

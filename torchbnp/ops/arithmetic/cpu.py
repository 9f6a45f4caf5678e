"""Functions for the rows of `fused` kernels, whose loops they let vectorise. The GPU's namesakes are exact."""

import math

from numpy import float32

from torchbnp.ops.arithmetic.double import exp, log
from torchbnp.ops.arithmetic.single import LOG2_E, exp2
from torchbnp.ops.runtime.jit import inline


@inline
def rough_exp(x: float) -> float:
    """In single precision, for x < 80. It is 0 below −55."""
    return float(exp2(float32(x * LOG2_E)))


@inline
def row_exp(x: float) -> float:
    return exp(x)


@inline
def row_log(x: float) -> float:
    return log(x) if x < math.inf else x

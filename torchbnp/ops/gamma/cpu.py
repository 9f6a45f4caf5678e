"""The upper incomplete gamma function and its inverse, each value iterated only as long as it needs."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.gamma.reference import NEWTON_STEPS, SMALL_SHAPE, SMALL_X
from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import Array, kernel, serial

PRECISION = 1e-15
EULER = np.euler_gamma


def log_upper_gamma(shape: Tensor, log_x: Tensor) -> Tensor:
    return _elementwise(shape, log_x, False)


def invert_upper_gamma(shape: Tensor, target: Tensor) -> Tensor:
    return _elementwise(shape, target, True)


def _elementwise(shape: Tensor, argument: Tensor, inverse: bool) -> Tensor:
    shape, argument = torch.broadcast_tensors(shape, argument)
    result = empty(*shape.shape)
    launch(gamma_kernel, shape.flatten(), argument.flatten(), inverse, result.view(-1))
    return result


@kernel
def gamma_kernel(shapes: Array, arguments: Array, inverse: bool, result: Array) -> None:
    for i in range(len(shapes)):
        result[i] = value_or_inverse(shapes[i], arguments[i], inverse)


@serial
def value_or_inverse(given_shape: float, argument: float, inverse: bool) -> float:
    """The GPU's kernel calls this too, so here and below integers and floats do not mix."""
    shape = given_shape if given_shape != 0.0 else 1e-300
    if not math.isfinite(shape + argument):
        return math.nan
    return _invert(shape, argument) if inverse else _evaluate(shape, argument)


@serial
def _invert(shape: float, target: float) -> float:
    ratio = _log_factorial_ratio(shape)
    lowest = ratio + math.log1p(max(-shape * math.exp(target - shape * ratio), -1.0 + 1e-16)) / shape
    excess = max(math.lgamma(max(shape, 1.0)) - target, 0.0)
    highest = math.log(shape + math.sqrt(2.0 * shape * excess) + excess if shape > 1.0 else max(-target, 1.0))
    log_x = lowest
    for _ in range(NEWTON_STEPS):
        value = _evaluate(shape, log_x)
        step = (value - target) * math.exp(min(value + math.exp(log_x) - shape * log_x, 600.0))
        log_x = min(max(log_x + step, lowest), highest)
        if abs(step) < 1e-7:  # the error left is about its square
            break
    return log_x


@serial
def _evaluate(shape: float, log_x: float) -> float:
    x = math.exp(min(log_x, 600.0))
    if x >= max(SMALL_X, shape + 1.0):
        return shape * log_x - x + math.log(_continued_fraction(shape, x))
    total = 0.0
    term = 1.0
    order = 0.0
    if shape >= SMALL_SHAPE:  # one minus the lower function, by its series of positive terms
        while term > PRECISION * total:
            total += term
            order += 1.0
            term *= x / (shape + order)
        return math.lgamma(shape) + math.log1p(-total * math.exp(shape * log_x - x - math.lgamma(shape + 1.0)))
    while abs(term) > PRECISION:
        order += 1.0
        term *= -x / order
        total += term / (order + shape)
    ratio = _log_factorial_ratio(shape)
    leading = -math.exp(shape * ratio) * (math.expm1(shape * (log_x - ratio)) / shape)
    return math.log(leading - total * math.exp(shape * log_x))


@serial
def _continued_fraction(shape: float, x: float) -> float:
    """Γ(shape, x) e^x / x^shape, by Lentz's method on Legendre's fraction."""
    denominator = x + 1.0 - shape
    above = 1e300
    below = 1.0 / denominator
    fraction = below
    for order in range(1, 100_000):
        numerator = -float(order) * (float(order) - shape)
        denominator += 2.0
        above = denominator + numerator / above
        below = 1.0 / (denominator + numerator * below)
        fraction *= above * below
        if abs(above * below - 1.0) < PRECISION:
            break
    return fraction


@serial
def _log_factorial_ratio(shape: float) -> float:
    return math.pi**2 / 12.0 * shape - EULER if abs(shape) < 1e-5 else math.lgamma(1.0 + shape) / shape

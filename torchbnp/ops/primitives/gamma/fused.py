"""The upper incomplete gamma function and its inverse, each value iterated only as long as it needs."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.primitives.gamma.reference import NEWTON_STEPS, SMALL_SHAPE, SMALL_X
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.runtime.jit import Array, Index, kernel, leaf
from torchbnp.ops.runtime.shares import launch_chains

PRECISION = 1e-15
EULER = np.euler_gamma


def log_upper_gamma(shape: Tensor, log_x: Tensor) -> Tensor:
    return _elementwise(shape, log_x, inverse=False)


def invert_upper_gamma(shape: Tensor, target: Tensor) -> Tensor:
    return _elementwise(shape, target, inverse=True)


def _elementwise(shape: Tensor, argument: Tensor, inverse: bool) -> Tensor:
    shape, argument = torch.broadcast_tensors(shape, argument)
    result = shape.new_empty(shape.shape)
    lines = (math.prod(shape.shape[:1]), math.prod(shape.shape[1:]))
    launch_chains(
        gamma_kernel, shape.reshape(lines), argument.reshape(lines), inverse, result.view(lines), size=lines[1]
    )
    return result


@kernel
def gamma_kernel(first: Index, count: int, shapes: Array, arguments: Array, inverse: bool, result: Array) -> None:
    for c in range(first, first + count):
        for index in range(lane(), shapes.shape[1], lanes()):
            result[c, index] = _value_or_inverse(shapes[c, index], arguments[c, index], inverse)


@leaf
def _value_or_inverse(given_shape: float, argument: float, inverse: bool) -> float:
    shape = given_shape if given_shape != 0.0 else 1e-300
    if not math.isfinite(shape + argument):
        return math.nan
    return _invert(shape, argument) if inverse else log_upper_gamma_at(shape, argument)


@leaf
def _invert(shape: float, target: float) -> float:
    ratio = _log_factorial_ratio(shape)
    lowest = ratio + math.log1p(max(-shape * math.exp(target - shape * ratio), -1.0 + 1e-16)) / shape
    excess = max(math.lgamma(max(shape, 1.0)) - target, 0.0)
    highest = math.log(shape + math.sqrt(2.0 * shape * excess) + excess if shape > 1.0 else max(-target, 1.0))
    log_x = lowest
    for _ in range(NEWTON_STEPS):
        value = log_upper_gamma_at(shape, log_x)
        step = (value - target) * math.exp(min(value + math.exp(log_x) - shape * log_x, 600.0))
        log_x = min(max(log_x + step, lowest), highest)
        if abs(step) < 1e-7:  # the error left is about its square
            break
    return log_x


@leaf
def log_upper_gamma_at(shape: float, log_x: float) -> float:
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


@leaf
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


@leaf
def _log_factorial_ratio(shape: float) -> float:
    return math.pi**2 / 12.0 * shape - EULER if abs(shape) < 1e-5 else math.lgamma(1.0 + shape) / shape

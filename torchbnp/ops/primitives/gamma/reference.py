"""The upper incomplete gamma function for shapes above −1, which is the tail mass of the generalised gamma process.

Everything is in logs, because the jumps of a process with a small concentration are far below the smallest float.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.runtime.dispatch import op

SMALL_SHAPE, SMALL_X = 0.5, 2.0  # below both, the alternating series is used
NEWTON_STEPS = 40


@op
def log_upper_gamma(shape: Tensor, log_x: Tensor) -> Tensor:
    """log ∫ₓ^∞ t^(shape − 1) e^(−t) dt. The arguments broadcast."""
    return _evaluate(shape, log_x)


@op
def invert_upper_gamma(shape: Tensor, target: Tensor) -> Tensor:
    """The log x at which `log_upper_gamma` equals `target`.

    The function is concave in log x, so Newton's first step passes the root and the others descend to it.
    """
    shape = torch.where(shape == 0, 1e-300, shape)
    ratio = _log_factorial_ratio(shape)
    share = (-shape * (target - shape * ratio).exp()).clamp(min=-1 + 1e-16)
    lowest = ratio + share.log1p() / shape  # leaves out the factor e^(−t) below x
    excess = (shape.clamp(min=1).lgamma() - target).clamp(min=0)
    highest = torch.where(shape > 1, shape + (2 * shape * excess).sqrt() + excess, (-target).clamp(min=1)).log()
    log_x = lowest
    for _ in range(NEWTON_STEPS):
        value = _evaluate(shape, log_x)
        step = (value - target) * (value + log_x.exp() - shape * log_x).clamp(max=600).exp()
        log_x = (log_x + step).clamp(lowest, highest)
    return log_x


def _evaluate(shape: Tensor, log_x: Tensor) -> Tensor:
    shape, x = torch.where(shape == 0, 1e-300, shape), log_x.exp()
    ratio = _log_factorial_ratio(shape)
    order = torch.arange(1, 25, dtype=x.dtype, device=x.device)
    power = order + shape[..., None]
    terms = (power * log_x[..., None] - (order + 1).lgamma()).exp() * (-1) ** order / power
    series = (-(shape * ratio).exp() * (shape * (log_x - ratio)).expm1() / shape - terms.sum(-1)).log()

    nodes, log_weights = _laguerre(x.device)
    tail = (log_weights + (shape[..., None] - 1) * (x[..., None] + nodes).log()).logsumexp(-1) - x
    regularised = torch.special.gammaincc(shape.clamp(min=SMALL_SHAPE), x)
    ordinary = torch.where(regularised > 1e-280, shape.lgamma() + regularised.log(), tail)
    return torch.where(shape >= SMALL_SHAPE, ordinary, torch.where(x < SMALL_X, series, tail))


def _log_factorial_ratio(shape: Tensor) -> Tensor:
    """log Γ(1 + shape) / shape, which tends to minus Euler's constant."""
    return torch.where(shape.abs() < 1e-5, math.pi**2 / 12 * shape - np.euler_gamma, (1 + shape).lgamma() / shape)


@functools.cache
def _laguerre(device: torch.device) -> tuple[Tensor, Tensor]:
    nodes, weights = np.polynomial.laguerre.laggauss(40)
    return torch.from_numpy(nodes).to(device), torch.from_numpy(np.log(weights)).to(device)

"""The standard normal on an interval, accurate in the far tails."""

import math

import torch
from torch import Tensor

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
SMALLEST_LOG_PROBABILITY = -700.0  # below this, exp underflows


def log_normal_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """log(Φ(upper) − Φ(lower))."""
    lower, upper, _ = _reflect_to_left(lower, upper)
    log_upper = torch.special.log_ndtr(upper)
    return log_upper + torch.log(-torch.expm1(torch.special.log_ndtr(lower) - log_upper))


def normal_masses(edges: Tensor) -> Tensor:
    """The masses between successive edges along the last axis, each from the tail that keeps its precision."""
    tails = 0.5 * torch.erfc(edges.abs() * math.sqrt(0.5))
    straddles = (edges[..., :-1] <= 0) & (edges[..., 1:] > 0)
    return torch.where(straddles, 1 - tails[..., :-1] - tails[..., 1:], tails.diff(dim=-1).abs())


def truncated_normal_quantile(lower: Tensor, upper: Tensor, probability: Tensor) -> Tensor:
    """The quantile of N(0, 1) restricted to [lower, upper]."""
    left, right, reflected = _reflect_to_left(lower, upper)
    probability = torch.where(reflected, 1 - probability, probability)
    log_cdf = torch.logaddexp(
        torch.special.log_ndtr(left) + torch.log1p(-probability), torch.special.log_ndtr(right) + probability.log()
    )
    quantile = _quantile_of_log(log_cdf).clamp(left, right)
    return torch.where(reflected, -quantile, quantile)


def _reflect_to_left(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Mirror intervals that lie mostly above zero: log Φ keeps its precision only on the left."""
    reflected = lower > -upper
    return torch.where(reflected, -upper, lower), torch.where(reflected, -lower, upper), reflected


def _quantile_of_log(log_cdf: Tensor) -> Tensor:
    """Φ⁻¹(exp(log_cdf)). The far tail solves Φ(−x) = φ(x)/x × (1 − 1/x² + 3/x⁴) for x by fixed-point steps."""
    excess = -2 * (log_cdf.clamp(max=SMALLEST_LOG_PROBABILITY) + LOG_ROOT_TWO_PI)
    square = excess
    for _ in range(3):
        square = excess - square.log() + (5 / square - 2) / square
    return torch.where(log_cdf < SMALLEST_LOG_PROBABILITY, -square.sqrt(), torch.special.ndtri(log_cdf.exp()))

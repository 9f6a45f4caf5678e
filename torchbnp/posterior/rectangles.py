"""The probability of a box under normal mixtures whose means differ from row to row."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import owens_t
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI, log_normal_mass
from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.ops.summaries.boxes.reference import SCRAMBLES, log_box_masses
from torchbnp.posterior.intervals import unique_rows

REMOTE = 1e-7  # below this, the rounding of Owen's function would cost more than a part in 10⁸
FAR = 40  # stands for an infinite bound

_POINT, _INTERVAL, _MISSING = range(3)


class Estimate(NamedTuple):
    log_value: Tensor
    error: Tensor  # the standard error of that logarithm; zero where there is no Monte Carlo


def log_box_likelihoods(
    log_weights: Tensor, means: Tensor, covariances: Tensor, lower: Tensor, upper: Tensor
) -> Estimate:
    """Points contribute a density, intervals a probability, and missing values nothing. Returns (draw, row).

    log_weights: (draw, component). means: (draw, row, component, column). covariances: (draw, component, column,
    column). lower and upper: (draw, row, column), with the same kinds of value in every draw.
    """
    kinds = torch.where(lower[0] == upper[0], _POINT, _INTERVAL + (lower[0].isinf() & upper[0].isinf()).long())
    patterns, members = unique_rows(kinds)
    result = Estimate(*lower.new_empty(2, *lower.shape[:2]))
    for index, pattern in enumerate(patterns):
        rows, known = members == index, int((pattern == _POINT).sum())
        order = pattern.argsort(stable=True)[: int((pattern != _MISSING).sum())]
        low, high = ((bound[:, rows, None] - means[:, rows])[..., order] for bound in (lower, upper))
        factor = torch.linalg.cholesky(covariances[..., order[:, None], order])
        leading = factor[..., :known, :known]
        whitened = torch.linalg.solve_triangular(leading, low[..., :known].permute(0, 2, 3, 1), upper=False)
        peaks = log_weights - log_determinant(leading) - known * LOG_ROOT_TWO_PI
        log_joint = (peaks[..., None] - 0.5 * whitened.square().sum(2)).mT
        shift = (factor[..., known:, :known] @ whitened).permute(0, 3, 1, 2)
        rest = factor[:, None, :, known:, known:]
        found = log_mixed_rectangles(log_joint, low[..., known:] - shift, high[..., known:] - shift, rest)
        result.log_value[:, rows], result.error[:, rows] = found
    return result


def log_mixed_rectangles(log_weights: Tensor, lower: Tensor, upper: Tensor, factor: Tensor) -> Estimate:
    """log Σ_k weight_k P(lower_k < x < upper_k), for centred normals x with these lower Cholesky factors.

    log_weights: (..., component). lower and upper: (..., component, column).
    """
    size, scale = lower.shape[-1], factor.square().sum(-1).sqrt()
    if size > 2:
        replicates = (log_weights[..., None] + _log_ghk(lower, upper, factor)).logsumexp(-2)
        total = replicates.logsumexp(-1) - math.log(SCRAMBLES)
        return Estimate(total, (replicates - total[..., None]).exp().std(-1) / math.sqrt(SCRAMBLES))
    lower, upper = lower / scale, upper / scale
    if size < 2:
        total = (log_weights + log_normal_mass(lower, upper).sum(-1)).logsumexp(-1)
        return Estimate(total, torch.zeros_like(total))
    slope, spread = (factor[..., 1, :] / scale[..., 1:]).expand_as(lower).unbind(-1)
    share = (log_weights.softmax(-1) * _bivariate(lower, upper, slope, spread)).sum(-1)
    total = log_weights.logsumexp(-1) + share.log()
    if (remote := ~(share > REMOTE)).any():
        parts = [each[remote].split(1 + 1024 // lower.shape[-2]) for each in (lower, upper, slope, spread)]
        exact = torch.cat([_log_bivariate(*part) for part in zip(*parts, strict=True)])
        total[remote] = (log_weights[remote] + exact).logsumexp(-1)
    return Estimate(total, torch.zeros_like(total))


def _bivariate(lower: Tensor, upper: Tensor, correlation: Tensor, spread: Tensor) -> Tensor:
    """To an absolute error of about 1e-15, by Owen's (1956) formula, whose marginal terms cancel among the corners."""
    ends = [torch.where(bound == 0, 1e-100, bound.clamp(-FAR, FAR)) for bound in (lower, upper)]
    total = torch.zeros_like(correlation)
    for first, second in np.ndindex(2, 2):
        h, k = ends[first][..., 0], ends[second][..., 1]
        wedges = _wedge(h, k, correlation, spread) + _wedge(k, h, correlation, spread)
        total -= (-1) ** (first + second) * (wedges + 0.5 * (h.sign() != k.sign()))
    return total


def _wedge(own: Tensor, other: Tensor, correlation: Tensor, spread: Tensor) -> Tensor:
    """Owen's T(own, slope), which is 0 at an infinite bound."""
    slope = (other - correlation * own) / (own * spread)
    wedge, is_near = torch.zeros_like(slope), ~(own.abs() == FAR)
    wedge[is_near] = torch.from_numpy(owens_t(own[is_near].numpy(), slope[is_near].numpy()))
    return wedge


def _log_bivariate(lower: Tensor, upper: Tensor, correlation: Tensor, spread: Tensor) -> Tensor:
    """Tanh-sinh quadrature over the first column, in pieces that end where the integrand peaks or turns sharply."""
    (low, other_low), (high, other_high) = lower.unbind(-1), upper.unbind(-1)
    peak = (correlation * torch.zeros_like(low).clamp(other_low, other_high)).clamp(low, high)
    start, stop = torch.maximum(low, peak - 10), torch.minimum(high, peak + 10)
    turns = [(bound / correlation).nan_to_num().clamp(start, stop) for bound in (other_low, other_high)]
    breaks = torch.stack([start, stop, peak, *turns], -1).sort(-1).values
    steps = torch.linspace(-3, 3, 97, dtype=lower.dtype)
    shares, widths = (math.pi * steps.sinh()).sigmoid(), breaks.diff(dim=-1)[..., None]
    x = (breaks[..., :-1, None] + widths * shares).flatten(-2)
    weights = (widths * shares * shares.flip(0) * math.pi * steps.cosh() * (steps[1] - steps[0])).flatten(-2)
    ends = [(bound[..., None] - correlation[..., None] * x) / spread[..., None] for bound in (other_low, other_high)]
    return (weights.log() - 0.5 * x * x + log_normal_mass(*ends)).logsumexp(-1) - LOG_ROOT_TWO_PI


def _log_ghk(lower: Tensor, upper: Tensor, factor: Tensor) -> Tensor:
    size, shape = lower.shape[-1], lower.shape[:-1]
    factors = factor.expand(*shape, -1, -1).reshape(-1, size, size)
    return log_box_masses(factors, lower.reshape(-1, size), upper.reshape(-1, size)).reshape(*shape, SCRAMBLES)

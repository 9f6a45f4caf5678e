"""Rank-normalised split R-hat, effective sample sizes and Monte Carlo error (Vehtari et al. 2021).

Every function takes draws of shape (chain, draw, ...) and returns (...). A quantity that never varies has NaN
throughout, since its draws say nothing about mixing. Chains stuck at different values have an infinite R-hat.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

FEWEST_DRAWS = 8  # per chain; halves shorter than four draws have no autocorrelation estimate
VALUES_PER_CHUNK = 2**19


class Diagnostics(NamedTuple):
    rhat: Tensor
    ess: Tensor  # bulk
    ess_tail: Tensor
    mcse: Tensor  # of the mean


def diagnose(draws: Tensor) -> Diagnostics:
    """All four diagnostics, in chunks of bounded memory."""
    chains, length, *shape = draws.shape
    if length < FEWEST_DRAWS:
        return Diagnostics(*torch.full((4, *shape), math.nan, dtype=torch.float64, device=draws.device))
    quantities = draws.reshape(chains, length, -1).permute(2, 0, 1)
    chunks = quantities.split(max(1, VALUES_PER_CHUNK // (chains * length)))
    return Diagnostics(*torch.cat([_diagnose(chunk.double()) for chunk in chunks], 1).reshape(4, *shape))


def sort_last(values: Tensor) -> tuple[Tensor, Tensor]:
    """Sort along the last axis, with the order. On the CPU NumPy's vectorised sort is several times PyTorch's speed."""
    if values.device.type != "cpu":
        ordered, order = values.sort(-1)
        return ordered, order
    order = torch.from_numpy(np.argsort(values.numpy(), -1))
    return values.gather(-1, order), order


def sorted_quantile(ordered: Tensor, probability: float) -> Tensor:
    """The linearly interpolated quantile of values sorted along the last axis."""
    position = probability * (ordered.shape[-1] - 1)
    below, above = ordered[..., math.floor(position)], ordered[..., math.ceil(position)]
    return torch.where(below == above, below, below + (position % 1) * (above - below))


def _diagnose(draws: Tensor) -> Tensor:
    half = draws.shape[-1] // 2
    split = torch.cat([draws[..., :half], draws[..., -half:]], 1)
    scores, ordered = _normal_scores(split)
    median = sorted_quantile(ordered, 0.5)[:, None, None]  # infinite for an event that mostly does not happen
    folded, _ = _normal_scores(torch.where(split == median, 0, (split - median).abs()))
    rhat = torch.fmax(_rhat(scores), _rhat(folded))
    tails = [_ess((split <= sorted_quantile(ordered, p)[:, None, None]).float()) for p in (0.05, 0.95)]
    spread = split.flatten(1).std(1)
    mcse = spread / _ess(((split - split.mean((1, 2), keepdim=True)) / spread[:, None, None]).float()).sqrt()
    result = torch.stack([rhat, _ess(scores.float()), torch.fmin(*tails), mcse])
    undefined = (ordered[:, 0] == ordered[:, -1]) | ordered[:, -1].isnan()
    return result.masked_fill(undefined, math.nan)


def _normal_scores(split: Tensor) -> tuple[Tensor, Tensor]:
    """Normal quantiles of the pooled ranks, with ties averaged, and the sorted values."""
    ordered, order = sort_last(split.flatten(1))
    size = ordered.shape[1]
    position = torch.arange(size, device=split.device, dtype=torch.int32)
    changes = ordered[:, 1:] != ordered[:, :-1]
    pad = torch.nn.functional.pad
    first = (position * pad(changes, (1, 0))).cummax(1).values
    from_end = (position * pad(changes.flip(1), (1, 0))).cummax(1).values.flip(1)
    ranks = torch.arange(2, 2 * size + 1, device=split.device, dtype=split.dtype) / 2
    scores = torch.special.ndtri((ranks - 3 / 8) / (size + 1 / 4))[first + (size - 1 - from_end)]
    return torch.empty_like(scores).scatter_(1, order, scores).view_as(split), ordered


def _rhat(split: Tensor) -> Tensor:
    length = split.shape[-1]
    return (split.mean(2).var(1) / split.var(2).mean(1) + (length - 1) / length).sqrt()


def _ess(split: Tensor) -> Tensor:
    """Geyer's initial monotone sequence estimator, on autocorrelations pooled over chains."""
    _, chains, length = split.shape
    means = split.mean(2, keepdim=True)
    padded = 2 * next_fast_len(length, real=True)
    spectrum = torch.fft.rfft(split - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = torch.fft.irfft(power, padded)[:, :length].double() / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(1)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1

    last = (length - 3) // 2
    even, odd = correlation[:, : 2 * last + 2].unflatten(1, (-1, 2)).unbind(2)
    pairs = even + odd
    kept = (pairs[:, :last] > 0).cumprod(1)
    stop = kept.sum(1, keepdim=True)
    final = torch.where(pairs >= 0, even, even.clamp(min=0)).gather(1, stop)[:, 0]
    time = -1 + 2 * (pairs.cummin(1).values[:, :last] * kept).sum(1) + final
    size = chains * length
    return size / time.clamp(min=1 / math.log10(size))

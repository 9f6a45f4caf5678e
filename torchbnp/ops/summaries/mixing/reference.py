"""The arithmetic of `inference.diagnostics`."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.runtime.dispatch import host_op

TAILS = (0.05, 0.95)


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


def scores_of_ranks(size: int, like: Tensor) -> Tensor:
    """The normal quantile of each rank from 1 to `size`, in steps of a half."""
    ranks = torch.arange(2, 2 * size + 1, device=like.device, dtype=like.dtype) / 2
    return torch.special.ndtri((ranks - 3 / 8) / (size + 1 / 4))


@host_op
def mixing_of(split: Tensor) -> Tensor:
    """R-hat, bulk ESS, tail ESS and the mean's error, as (4, quantity). split: (quantity, half chain, draw)."""
    scores, ordered = _normal_scores(split)
    median = sorted_quantile(ordered, 0.5)[:, None, None]  # infinite for an event that mostly does not happen
    folded, _ = _normal_scores(torch.where(split == median, 0, (split - median).abs()))
    rhat = torch.fmax(_rhat(scores), _rhat(folded))
    tails = [_ess((split <= sorted_quantile(ordered, p)[:, None, None]).float()) for p in TAILS]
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
    scores = scores_of_ranks(size, split)[first + (size - 1 - from_end)]
    return torch.empty_like(scores).scatter_(1, order, scores).view_as(split), ordered


def _rhat(split: Tensor) -> Tensor:
    length = split.shape[-1]
    return (split.mean(2).var(1) / split.var(2).mean(1) + (length - 1) / length).sqrt()


def _ess(split: Tensor) -> Tensor:
    """Geyer's initial monotone sequence estimator, on autocorrelations pooled over chains."""
    _, chains, length = split.shape
    means = split.mean(2, keepdim=True)
    padded = 2 ** math.ceil(math.log2(2 * length))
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

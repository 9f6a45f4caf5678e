"""The weights of a batch of particles, and their resampling. Log weights are (particle,), on any scale."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.runtime.dispatch import op


class WeightSums(NamedTuple):
    log_total: Tensor
    effective_size: Tensor  # (Σw)² / Σw²


@op
def weight_sums(log_weights: Tensor) -> WeightSums:
    return WeightSums(log_weights.logsumexp(0), 1 / log_weights.softmax(0).square().sum())


@op
def resample(log_weights: Tensor, offset: Tensor) -> Tensor:
    """Systematically: the particles at evenly spaced points of the cumulative weights. offset: a uniform, (1,)."""
    cumulative, size = log_weights.softmax(0).cumsum(0), len(log_weights)
    positions = (torch.arange(1, size + 1, dtype=offset.dtype, device=offset.device) - offset) / size
    return torch.searchsorted(cumulative, positions * cumulative[-1])

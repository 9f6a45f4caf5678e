"""A thread for each row, whose densities are computed twice rather than stored."""

import math

import torch
import warp as wp
from torch import Tensor

from torchbnp.ops.primitives.random.gpu import uniform
from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index


def draw_row_labels(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    labels = torch.empty(log_weights.shape[:2], dtype=torch.int64, device=key.device)
    peaks = (log_weights + log_determinant(whitening)[:, None]).mT.contiguous()
    launch(_labels_kernel, labels.shape, key, values, peaks, means, whitening, labels)
    return labels


def _labels_kernel(
    c: Index, row: Index, key: Array, values: Array, peaks: Array, means: Array, whitening: Array, labels: Array
) -> None:
    largest = -1e300  # finite, so that a weight of zero subtracts no infinity from itself
    total = 0.0
    for k in range(peaks.shape[1]):
        term = peaks[c, k, row] - _half_square(c, k, row, values, means, whitening)
        total = total * math.exp(min(largest - term, 0.0)) + math.exp(min(term - largest, 0.0))
        largest = max(largest, term)
    target = uniform(key[c], row) * total
    reached = 0.0
    chosen = 0
    for k in range(peaks.shape[1]):
        mass = math.exp(peaks[c, k, row] - _half_square(c, k, row, values, means, whitening) - largest)
        if mass > 0.0 and reached < target:
            chosen = k
        reached += mass
    labels[c, row] = wp.int64(chosen)


def _half_square(c: int, k: int, row: int, values: Array, means: Array, whitening: Array) -> float:
    total = 0.0
    for i in range(values.shape[1]):
        whitened = 0.0
        for j in range(i + 1):
            whitened += whitening[c, k, i, j] * (values[c, j, row] - means[c, k, j])
        total += whitened**2
    return total / 2.0

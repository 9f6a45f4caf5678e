"""Particles' weights by tiles, and resampling with a thread for each new particle."""

import math

import torch
import warp as wp
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.fused import log_add
from torchbnp.ops.primitives.sums.gpu import running_sums, tile_length
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index
from torchbnp.ops.weights.resampling.reference import WeightSums


def weight_sums(log_weights: Tensor) -> WeightSums:
    step = tile_length(len(log_weights))
    tiles, result = log_weights.new_empty(2, math.ceil(len(log_weights) / step)), log_weights.new_empty(2)
    launch(_tiles_kernel, tiles.shape, log_weights, step, tiles)
    launch(_total_kernel, (1,), tiles, result)
    return WeightSums(*result)


def resample(log_weights: Tensor, offset: Tensor) -> Tensor:
    chosen = log_weights.new_empty(len(log_weights), dtype=torch.int64)
    launch(_search_kernel, chosen.shape, running_sums(log_weights.softmax(0), 0, True), offset, chosen)
    return chosen


def _tiles_kernel(power: Index, tile: Index, log_weights: Array, step: int, tiles: Array) -> None:
    """The logs of Σw and of Σw²."""
    total = -math.inf
    for index in range(tile * step, min((tile + 1) * step, log_weights.shape[0])):
        total = log_add(total, float(power + 1) * log_weights[index])
    tiles[power, tile] = total


def _total_kernel(_only: Index, tiles: Array, result: Array) -> None:
    total = -math.inf
    squares = -math.inf
    for tile in range(tiles.shape[1]):
        total = log_add(total, tiles[0, tile])
        squares = log_add(squares, tiles[1, tile])
    result[0] = total
    result[1] = math.exp(2.0 * total - squares)


def _search_kernel(index: Index, cumulative: Array, offset: Array, chosen: Array) -> None:
    size = cumulative.shape[0]
    target = (float(index + 1) - offset[0]) / float(size) * cumulative[size - 1]
    low = 0
    high = size - 1
    while low < high:
        middle = low + (high - low) // 2
        if cumulative[middle] < target:
            low = middle + 1
        else:
            high = middle
    chosen[index] = wp.int64(low)

"""Diagnostics from one sort, with autocovariances summed only as far as Geyer's rule looks."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.runtime.jit import Array, kernel, leaf, vectorise
from torchbnp.ops.summaries.mixing.reference import TAILS, scores_of_ranks

LONGEST = 1000  # half chains; longer ones that mix slowly need the Fourier transform
BULK, LOW, HIGH, PLAIN = range(4)  # the series whose autocorrelations are needed


def mixing_of(split: Tensor) -> Tensor:
    quantities, chains, length = split.shape
    if length > LONGEST:
        return NotImplemented
    values, result = split.flatten(1).numpy(), np.full((4, quantities), np.nan)
    _mixing_kernel(values, np.argsort(values, 1), chains, scores_of_ranks(chains * length, split).numpy(), result)
    return torch.from_numpy(result)


@kernel
def _mixing_kernel(values: Array, orders: Array, chains: int, by_rank: Array, result: Array) -> None:
    size = values.shape[1]
    length = size // chains
    ordered, distances, scores, folded = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    outward = np.empty(size, np.int64)
    series, products = np.empty((length, 4 * chains), np.float32), np.empty(4 * chains, np.float32)
    means, covariances = np.empty(4 * chains), np.empty((length, 4))
    for q in range(len(values)):
        own, order = values[q], orders[q]
        for i in range(size):
            ordered[i] = own[order[i]]
        if ordered[0] == ordered[size - 1] or math.isnan(ordered[size - 1]):
            continue
        _set_scores(ordered, order, by_rank, scores)
        _fold(ordered, order, distances, outward)
        _set_scores(distances, outward, by_rank, folded)
        result[0, q] = np.fmax(_rhat(scores, chains), _rhat(folded, chains))

        centre, variance = _moments(own)
        spread = math.sqrt(variance)
        low, high = _quantile(ordered, TAILS[0]), _quantile(ordered, TAILS[1])
        for c in range(chains):
            for i in range(length):
                value = own[c * length + i]
                series[i, BULK * chains + c] = scores[c * length + i]
                series[i, LOW * chains + c] = value <= low
                series[i, HIGH * chains + c] = value <= high
                series[i, PLAIN * chains + c] = (value - centre) / spread
        _centre(series, means)
        known, tail = 0, np.nan
        for kind in range(4):
            between = _moments(means[kind * chains : (kind + 1) * chains])[1]
            ess, known = _ess(series, kind, between, products, covariances, known)
            if kind == BULK:
                result[1, q] = ess
            elif kind == PLAIN:
                result[3, q] = spread / math.sqrt(ess)
            else:
                tail = np.fmin(tail, ess)
        result[2, q] = tail


@leaf
def _quantile(ordered: Array, probability: float) -> float:
    position = probability * (len(ordered) - 1)
    below, above = ordered[math.floor(position)], ordered[math.ceil(position)]
    return below if below == above else below + (position % 1) * (above - below)


@leaf
def _set_scores(ordered: Array, order: Array, by_rank: Array, scores: Array) -> None:
    first = 0
    while first < len(ordered):
        last = first
        while last + 1 < len(ordered) and ordered[last + 1] == ordered[first]:
            last += 1
        for i in range(first, last + 1):
            scores[order[i]] = by_rank[first + last]
        first = last + 1


@leaf
def _fold(ordered: Array, order: Array, distances: Array, outward: Array) -> None:
    """Sort the distances from the median, by merging those below it with those above."""
    size, median = len(ordered), _quantile(ordered, 0.5)
    right = size // 2
    left = right - 1
    for i in range(size):
        below, above = ordered[max(left, 0)], ordered[min(right, size - 1)]
        down, up = 0.0 if below == median else median - below, 0.0 if above == median else above - median
        goes_left = (right == size) | ((left >= 0) & (down <= up))
        distances[i] = down if goes_left else up
        outward[i] = order[left if goes_left else right]
        left -= goes_left
        right += 1 - goes_left


@leaf
def _moments(values: Array) -> tuple[float, float]:
    total = squares = 0.0
    for value in values:
        total += value - values[0]
        squares += (value - values[0]) ** 2
    return values[0] + total / len(values), (squares - total**2 / len(values)) / (len(values) - 1)


@leaf
def _rhat(scores: Array, chains: int) -> float:
    length = len(scores) // chains
    total = squares = within = 0.0
    for c in range(chains):
        mean, variance = _moments(scores[c * length : (c + 1) * length])
        total += mean
        squares += mean**2
        within += variance / chains
    return math.sqrt(max(squares - total**2 / chains, 0.0) / (chains - 1) / within + (length - 1) / length)


@leaf
def _centre(series: Array, means: Array) -> None:
    vectorise()
    means[:] = 0.0
    for i in range(series.shape[0]):
        for j in range(series.shape[1]):
            means[j] += series[i, j]
    for j in range(series.shape[1]):
        means[j] /= series.shape[0]
    for i in range(series.shape[0]):
        for j in range(series.shape[1]):
            series[i, j] -= means[j]


@leaf
def _set_covariances(series: Array, lag: int, products: Array, covariances: Array) -> None:
    """Of all four kinds at once, which lie side by side."""
    vectorise()
    length, width = series.shape
    products[:] = 0.0
    for i in range(length - lag):
        early, late = series[i], series[i + lag]
        for j in range(width):
            products[j] += early[j] * late[j]
    for kind in range(4):
        total = 0.0
        for c in range(width // 4):
            total += products[kind * (width // 4) + c]
        covariances[kind] = total / (width // 4 * length)


@leaf
def _ess(
    series: Array, kind: int, between: float, products: Array, covariances: Array, known: int
) -> tuple[float, int]:
    """Also returns the number of lags whose covariances are now known."""
    length, size = series.shape[0], series.size // 4
    time, least, last = -1.0, np.inf, (length - 3) // 2
    for index in range(last + 1):
        while known < 2 * index + 2:
            _set_covariances(series, known, products, covariances[known])
            known += 1
        within, total = covariances[0, kind] * length / (length - 1), covariances[0, kind] + between
        if not total > 0:
            return np.nan, known
        even = 1 - (within - covariances[2 * index, kind]) / total if index else 1.0
        pair = even + 1 - (within - covariances[2 * index + 1, kind]) / total
        if pair <= 0 or index == last:
            time += even if pair >= 0 else max(even, 0.0)
            break
        least = min(least, pair)
        time += 2 * least
    return size / max(time, 1 / math.log10(size)), known

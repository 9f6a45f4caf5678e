"""All rows go through `assign`, and then a kernel does those with missing values again.

The lanes share the components, and then each pattern's rows.
"""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.models.switching.ops.offers.reference import Offer, Pattern
from torchbnp.ops.primitives.arithmetic.cpu import row_exp
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.matrices.fused import set_whitening
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.rows.allocation.reference import assign
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares


class Listed(NamedTuple):
    """The patterns end to end. Each tensor has a first axis of length one."""

    rows: Any
    starts: Any  # of each pattern among those, and then the end
    orders: Any  # (1, pattern, column)
    present: Any


class Work(NamedTuple):
    ordered: Any  # the whitening of each component's columns in a pattern's order: (component, column, column)
    peaks: Any  # log weight + the log of the present columns' highest density: (component,)
    precision: Any  # (lane, column, column)
    terms: Any  # (lane, component)


def offer(
    key: Tensor, patterns: dict[str, Pattern], values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor
) -> Offer:
    log_density, labels = assign(values, log_weights, means, whitening, key)
    if not patterns:
        return Offer(log_density, labels, values)
    listed = Listed(
        rows=torch.cat([each.rows for each in patterns.values()])[None],
        starts=integers(((0, *accumulate(len(each.rows) for each in patterns.values())),), key.device),
        orders=torch.stack([each.order for each in patterns.values()])[None],
        present=integers((tuple(each.present for each in patterns.values()),), key.device),
    )
    result = Offer(log_density.contiguous(), labels, copy_of(values))
    in_shares(_set_offers, key, listed, log_weights, means, whitening, result)
    return result


def _set_offers(
    share: Share, key: Any, listed: Listed, log_weights: Any, means: Any, whitening: Any, result: Offer
) -> None:
    _, components, size = means.shape
    work = Work(
        ordered=share.scratch(components, size, size),
        peaks=share.scratch(components),
        precision=share.scratch(share.lanes, size, size),
        terms=share.scratch(share.lanes, components),
    )
    share.launch(offers_kernel, key, listed, log_weights, means, whitening, work, result)


@kernel
def offers_kernel(
    first: Index, count: int, key: Array, listed: Record, log_weights: Array, means: Array, whitening: Array,
    work: Record, result: Record,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        spare = c % len(work.peaks)
        ordered = work.ordered[spare]
        peaks = work.peaks[spare]
        terms = work.terms[spare, lane()]
        for pattern in range(listed.orders.shape[1]):
            order = listed.orders[0, pattern]
            present = int(listed.present[0, pattern])
            for k in range(lane(), peaks.shape[0], lanes()):
                _put_in_order(whitening[c, k], order, work.precision[spare, lane()], ordered[k])
                peaks[k] = log_weights[c, k]
                for i in range(present):
                    peaks[k] += math.log(ordered[k, i, i]) - LOG_ROOT_TWO_PI
            barrier()
            for place in range(int(listed.starts[0, pattern]) + lane(), int(listed.starts[0, pattern + 1]), lanes()):
                row = int(listed.rows[0, place])
                log_density = _accumulate(result.values[c], row, order, present, peaks, means[c], ordered, terms)
                label = _inverted(terms, uniform(key[c], row))
                _draw_missing(
                    following(key[c], 1), row, order, present, means[c, label], ordered[label], result.values[c]
                )
                result.log_density[c, row] = log_density
                result.labels[c, row] = np.int64(label)
            barrier()


@leaf
def _put_in_order(whitening: Array, order: Array, precision: Array, ordered: Array) -> None:
    size = order.shape[0]
    for i in range(size):
        for j in range(size):
            total = 0.0
            for inner in range(size):
                total += whitening[inner, int(order[i])] * whitening[inner, int(order[j])]
            precision[i, j] = total
    set_whitening(precision, ordered, size)


@inline
def _whitened(values: Array, row: int, order: Array, mean: Array, line: Array, columns: int) -> float:
    """A line of the whitening times the row's first residuals."""
    total = 0.0
    for j in range(columns):
        total += line[j] * (values[int(order[j]), row] - mean[int(order[j])])
    return total


@leaf
def _accumulate(
    values: Array, row: int, order: Array, present: int, peaks: Array, means: Array, ordered: Array, terms: Array
) -> float:
    """The terms become the running sum of weight × the present values' density, rescaled. Returns the log total."""
    largest = -math.inf
    for k in range(terms.shape[0]):
        terms[k] = peaks[k]
        for i in range(present):
            terms[k] -= 0.5 * _whitened(values, row, order, means[k], ordered[k, i], i + 1) ** 2
        largest = max(largest, terms[k])
    for k in range(terms.shape[0]):
        terms[k] = row_exp(max(terms[k] - largest, -700.0))
    for k in range(1, terms.shape[0]):
        terms[k] += terms[k - 1]
    return largest + math.log(terms[terms.shape[0] - 1])


@inline
def _inverted(cumulative: Array, chance: float) -> int:
    last = cumulative.shape[0] - 1
    label = 0
    for k in range(last):
        label += 1 if cumulative[k] < chance * cumulative[last] else 0
    return label


@leaf
def _draw_missing(key: Key, row: int, order: Array, present: int, mean: Array, ordered: Array, values: Array) -> None:
    """Each in turn, so that its line of the whitening gives a standard normal."""
    size = order.shape[0]
    for i in range(present, size):
        rest = normal(key, row * size + i) - _whitened(values, row, order, mean, ordered[i], i)
        values[int(order[i]), row] = mean[int(order[i])] + rest / ordered[i, i]

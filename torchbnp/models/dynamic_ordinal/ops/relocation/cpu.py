"""Fused relocation, of those rows alone that are offered another label. The reference explains the move."""

import math

import numpy as np
from numpy import float32
from torch import Tensor

from torchbnp.models.dynamic_ordinal.ops.relocation.reference import Relocation
from torchbnp.ops.primitives.normal.cpu import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.primitives.random.cpu import uniform, uniform_and_complement
from torchbnp.ops.rows.latents.cpu import set_rough_log_masses, single_quantile
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import Array, kernel, leaf, serial, vectorise
from torchbnp.ops.runtime.shares import HostShare, copy_of, in_shares

# The rows of the scratch table, which is kept in both precisions.
START, END, CENTRE, SCALE = range(4)
RESULT, UNIFORM, COMPLEMENT = range(2, 5)


def relocate(
    values: Tensor, rows: Rows, labels: Tensor, proposed: Tensor, means: Tensor, sequential: Tensor, key: Tensor
) -> Relocation:
    result = Relocation(copy_of(values), copy_of(labels), values.new_zeros(len(key)))
    in_shares(
        lambda share, *arrays: Relocator(share, rows).relocate(*arrays), key, proposed, means, sequential, *result
    )
    return result


class Relocator:
    """`relocate` in place, for a share's passes. The rate is added to `acceptance`. The GPU has its namesake."""

    def __init__(self, share: HostShare, rows: Rows) -> None:
        bounds = share.own(rows.lower), share.own(rows.upper)
        self._rows = *bounds, np.array(rows.offsets), np.array(rows.coarse_columns, np.int64)

    def relocate(
        self, key: Array, proposed: Array, means: Array, sequential: Array, values: Array, labels: Array,
        acceptance: Array,
    ) -> None:  # fmt: skip
        relocation_kernel(values, *self._rows, labels, proposed, means, sequential, key, acceptance)


@kernel
def relocation_kernel(
    values: Array, lower: Array, upper: Array, offsets: Array, coarse: Array, labels: Array, proposed: Array,
    means: Array, sequential: Array, key: Array, acceptance: Array,
) -> None:  # fmt: skip
    chains, size, length = values.shape
    offered, period = np.empty(length, np.uint64), np.empty(length, np.uint64)
    work, single = np.empty((4, length)), np.empty((5, length), float32)
    for c in range(chains):
        count = 0
        for g in range(len(offsets) - 1):
            for row in range(offsets[g], offsets[g + 1]):
                offered[count], period[count] = row, g % means.shape[1]
                count += proposed[c, row] != labels[c, row]
        rows, moved, log_ratio = offered[:count], values[c].copy(), np.zeros(count)
        for column in coarse:
            low, high = lower[c % len(lower), column], upper[c % len(upper), column]
            _standardise(values[c], low, high, rows, period, labels[c], means[c], sequential[c], column, work, single)
            _add_log_masses(-1.0, work, single, log_ratio)
            _standardise(moved, low, high, rows, period, proposed[c], means[c], sequential[c], column, work, single)
            _add_log_masses(1.0, work, single, log_ratio)
            _draw(key[c], column * length, rows, low, high, work, single, moved[column])
        accepted = 0
        for index, row in enumerate(rows):
            gain, chance = log_ratio[index], uniform(key[c], size * length + np.int64(row))
            if gain >= 0 or (chance * (1 - gain) < 1 and chance < math.exp(gain)):  # exp(g) ≤ 1 / (1 − g)
                accepted += 1
                labels[c, row] = proposed[c, row]
                for column in coarse:
                    values[c, column, row] = moved[column, row]
        acceptance[c] += accepted / max(count, 1)


@serial
def _standardise(
    values: Array, lower: Array, upper: Array, rows: Array, period: Array, labels: Array, means: Array,
    sequential: Array, column: int, work: Array, single: Array,
) -> None:  # fmt: skip
    periods, components, size = means.shape
    slopes, intercepts, scales = np.zeros((components, size)), np.empty((periods, components)), np.empty(components)
    for k in range(components):
        scales[k] = 1 / sequential[k, column, column]
        for j in range(size):
            slopes[k, j] = 0.0 if j == column else -sequential[k, column, j] * scales[k]
        for t in range(periods):
            intercepts[t, k] = means[t, k, column]
            for j in range(size):
                intercepts[t, k] -= slopes[k, j] * means[t, k, j]
    for index in range(np.uint64(len(rows))):
        row = rows[index]
        label = np.uint64(labels[row])
        centre, sharpness = intercepts[period[index], label], sequential[label, np.uint64(column), np.uint64(column)]
        for j in range(np.uint64(size)):
            centre += slopes[label, j] * values[j, row]
        start, end = (lower[row] - centre) * sharpness, (upper[row] - centre) * sharpness
        work[START, index] = start
        work[END, index] = end
        work[CENTRE, index] = centre
        work[SCALE, index] = scales[label]
        single[START, index], single[END, index] = start, end


@serial
def _add_log_masses(sign: float, work: Array, single: Array, total: Array) -> None:
    set_rough_log_masses(single[START, : len(total)], single[END], single[RESULT])
    for index in range(np.uint64(len(total))):
        log_mass = np.float64(single[RESULT, index])
        total[index] += sign * (
            log_normal_mass(work[START, index], work[END, index]) if np.isnan(log_mass) else log_mass
        )


@serial
def _draw(
    key: int, counter: int, rows: Array, lower: Array, upper: Array, work: Array, single: Array, result: Array
) -> None:
    for index in range(np.uint64(len(rows))):
        single[UNIFORM, index], single[COMPLEMENT, index] = uniform_and_complement(key, counter + np.int64(rows[index]))
    _quantiles(single[START, : len(rows)], single[END], single[UNIFORM], single[COMPLEMENT], single[RESULT])
    for index in range(np.uint64(len(rows))):
        row, standard = rows[index], np.float64(single[RESULT, index])
        if np.isnan(standard):
            probability = uniform(key, counter + np.int64(row))
            standard = truncated_normal_quantile(work[START, index], work[END, index], probability)
        result[row] = min(max(work[CENTRE, index] + work[SCALE, index] * standard, lower[row]), upper[row])


@leaf
def _quantiles(start: Array, end: Array, probability: Array, complement: Array, result: Array) -> None:
    vectorise()
    for index in range(len(start)):
        result[index] = single_quantile(start[index], end[index], probability[index], complement[index])

"""Latent values, with a thread for each row."""

import math

from torch import Tensor

from torchbnp.ops.primitives.normal.gpu import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.primitives.random.gpu import uniform
from torchbnp.ops.primitives.sums.gpu import tiles_of_rows
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.gpu_joining import Form
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.runtime.shares import DeviceShare


def update_latents(values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    values = values.clone()
    Latents(DeviceShare(key), rows).redraw(rows.latent_columns, key, values, labels, means, whitening)
    return values


def log_masses(lower: Tensor, upper: Tensor) -> Tensor:
    result = lower.new_empty(lower.shape)
    launch(_masses_kernel, result.shape, lower, upper, result)
    return result


class Latents:
    """As the CPU's."""

    def __init__(self, _share: DeviceShare, rows: Rows) -> None:
        self._rows = rows
        self._spans = tiles_of_rows(rows.offsets, rows.lower).rows

    def redraw(
        self, columns: tuple[int, ...], key: Tensor, values: Tensor, labels: Tensor, means: Tensor, whitening: Tensor
    ) -> None:
        if columns:
            chosen = integers(columns, values.device)
            given = values, self._rows, chosen, labels, means, whitening, key
            launch(_latents_kernel, labels.shape, *given, form=Form.ROWS, spans=self._spans)


def _masses_kernel(c: Index, row: Index, lower: Array, upper: Array, result: Array) -> None:
    result[c, row] = log_normal_mass(lower[c, row], upper[c, row])


def bounds_of(rows: Record, c: int, column: int, row: int) -> tuple[float, float]:
    own = c % rows.lower.shape[0]
    return rows.lower[own, column, row], rows.upper[own, column, row]


def draw_between(lower: float, upper: float, centre: float, scale: float, chance: float) -> float:
    standard = truncated_normal_quantile((lower - centre) / scale, (upper - centre) / scale, chance)
    return min(max(centre + scale * standard, lower), upper)


def _latents_kernel(
    c: Index, row: Index, values: Array, rows: Record, columns: Array, labels: Array, means: Array, whitening: Array,
    key: Array,
) -> None:  # fmt: skip
    label = int(labels[c, row])
    mean = means[c, int(rows.group[row]) % means.shape[1], label]
    for index in range(columns.shape[0]):
        column = columns[index]
        lower, upper = bounds_of(rows, c, column, row)
        if lower == upper:
            values[c, column, row] = lower
            continue
        precision = 0.0
        pull = 0.0
        for i in range(column, values.shape[1]):
            whitened = 0.0
            for j in range(i + 1):
                whitened += whitening[c, label, i, j] * (values[c, j, row] - mean[j])
            precision += whitening[c, label, i, column] ** 2
            pull += whitening[c, label, i, column] * whitened
        centre = values[c, column, row] - pull / precision
        chance = uniform(key[c], column * values.shape[2] + row)
        values[c, column, row] = draw_between(lower, upper, centre, 1.0 / math.sqrt(precision), chance)


def rough_quantile(lower: float, upper: float, probability: float) -> float:
    return truncated_normal_quantile(lower, upper, probability) if lower < upper else 0.0


def rough_log_mass(lower: float, upper: float) -> float:
    return log_normal_mass(lower, upper)

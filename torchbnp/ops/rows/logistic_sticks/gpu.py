"""A thread for each stick and tile of rows."""

import math

from torch import Tensor

from torchbnp.ops.rows.logistic_sticks.fused import add_row
from torchbnp.ops.rows.logistic_sticks.reference import from_sums
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index

TILE = 128


def stick_regressions(coefficients: Tensor, labels: Tensor, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    grid, width = (len(labels), math.ceil(len(terms) / TILE), coefficients.shape[1]), terms.shape[1] + 1
    sums = terms.new_zeros(*grid, width, width)
    launch(_sums_kernel, grid, coefficients, labels, terms, sums.flatten(0, 1))
    return from_sums(sums.sum(1))


def _sums_kernel(
    c: Index, tile: Index, stick: Index, coefficients: Array, labels: Array, terms: Array, sums: Array
) -> None:
    own = sums[c * (sums.shape[0] // labels.shape[0]) + tile, stick]
    for row in range(tile * TILE, min((tile + 1) * TILE, labels.shape[1])):
        label = int(labels[c, row])
        if label >= stick:
            add_row(coefficients[c, stick], terms[row], 1.0 if stick == label else -1.0, own)

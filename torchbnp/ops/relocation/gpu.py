"""Relocating rows, with a thread for each."""

import warp as wp
from torch import Tensor

from torchbnp.ops.arithmetic.gpu import MOST_COLUMNS, cholesky
from torchbnp.ops.gpu_sticks import note, rates_of
from torchbnp.ops.latents.gpu import bounds_of, draw_between
from torchbnp.ops.normal.gpu import log_normal_mass
from torchbnp.ops.random.fused import accepts
from torchbnp.ops.random.gpu import uniform
from torchbnp.ops.relocation.reference import FLAT, Relocation, Whitenings, fine_first
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Matrix, Record


def split_whitening(whitening: Tensor, coarse: tuple[int, ...]) -> Whitenings:
    size = whitening.shape[-1]
    if size > MOST_COLUMNS:
        return NotImplemented
    result = Whitenings(whitening.new_empty(whitening.shape), whitening.new_empty(whitening.shape))
    backwards = integers(tuple(reversed(fine_first(size, coarse))), whitening.device)
    launch(_split_kernel, whitening.shape[:2], whitening, backwards, len(coarse), result, size=size)
    return result


def relocate(
    values: Tensor, rows: Rows, labels: Tensor, proposed: Tensor, means: Tensor, sequential: Tensor, key: Tensor
) -> Relocation:
    moved, chosen = values.new_empty(values.shape), labels.new_empty(labels.shape)
    coarse, tallies = integers(rows.coarse_columns, values.device), values.new_empty(*labels.shape, 2)
    launch(
        _relocation_kernel, labels.shape, values, rows, coarse, labels, proposed, means, sequential, key, moved, chosen,
        tallies,
    )  # fmt: skip
    return Relocation(moved, chosen, rates_of(tallies))


def _split_kernel(c: Index, k: Index, whitening: Array, backwards: Array, coarse: int, result: Record) -> None:
    reordered = Matrix()
    for i in range(SIZE):
        for j in range(SIZE):
            reordered[i, j] = whitening[c, k, i, backwards[j]]
    factor = cholesky(wp.transpose(reordered) @ reordered)
    for i in range(SIZE):
        for j in range(SIZE):
            result.sequential[c, k, backwards[i], backwards[j]] = factor[j, i]
            result.fine[c, k, backwards[i], backwards[j]] = FLAT * float(i == j) if i < coarse else factor[j, i]


def _in_sequence(values: Array, row: int, mean: Array, line: Array, column: int) -> tuple[float, float]:
    whitened = 0.0
    for j in range(values.shape[0]):
        whitened += line[j] * (values[j, row] - mean[j])
    return values[column, row] - whitened / line[column], 1.0 / line[column]


def _relocation_kernel(
    c: Index, row: Index, values: Array, rows: Record, coarse: Array, labels: Array, proposed: Array, means: Array,
    sequential: Array, key: Array, moved: Array, chosen: Array, tallies: Array,
) -> None:  # fmt: skip
    old = int(labels[c, row])
    new = int(proposed[c, row])
    size = values.shape[1]
    centres = means[c, int(rows.group[row]) % means.shape[1]]
    for j in range(size):
        moved[c, j, row] = values[c, j, row]
    log_ratio = 0.0
    for index in range(coarse.shape[0] if new != old else 0):
        column = coarse[index]
        lower, upper = bounds_of(rows, c, column, row)
        centre, scale = _in_sequence(values[c], row, centres[old], sequential[c, old, column], column)
        log_ratio -= log_normal_mass((lower - centre) / scale, (upper - centre) / scale)
        centre, scale = _in_sequence(moved[c], row, centres[new], sequential[c, new, column], column)
        log_ratio += log_normal_mass((lower - centre) / scale, (upper - centre) / scale)
        chance = uniform(key[c], column * values.shape[2] + row)
        moved[c, column, row] = draw_between(lower, upper, centre, scale, chance)
    accepted = new != old and accepts(key[c], size * values.shape[2] + row, log_ratio)
    for j in range(0 if accepted else size):
        moved[c, j, row] = values[c, j, row]
    chosen[c, row] = wp.int64(new if accepted else old)
    note(tallies[c, row], float(accepted), float(new != old))

"""Relocating rows, with a thread for each."""

import torch
import warp as wp
from torch import Tensor

from torchbnp.models.dynamic_ordinal.ops.relocation.reference import Relocation
from torchbnp.ops.primitives.lanes.gpu import lane, lane_sum, lanes
from torchbnp.ops.primitives.normal.gpu import log_normal_mass
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.primitives.random.gpu import uniform
from torchbnp.ops.primitives.sums.gpu import tiles_of_rows
from torchbnp.ops.rows.latents.gpu import bounds_of, draw_between
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.gpu_joining import Form, Turn
from torchbnp.ops.runtime.gpu_launch import launch, launch_blocks
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.runtime.shares import DeviceShare

NOT_OFFERED, REFUSED, ACCEPTED = range(3)


def relocate(
    values: Tensor, rows: Rows, labels: Tensor, proposed: Tensor, means: Tensor, sequential: Tensor, key: Tensor
) -> Relocation:
    result = Relocation(values.clone(), labels.clone(), values.new_zeros(len(key)))
    Relocator(DeviceShare(key), rows).relocate(key, proposed, means, sequential, *result)
    return result


class Relocator:
    """As the CPU's."""

    def __init__(self, share: DeviceShare, rows: Rows) -> None:
        self._rows = rows
        self._coarse = integers(rows.coarse_columns, rows.group.device)
        self._spans = tiles_of_rows(rows.offsets, rows.lower).rows
        self._moved = share.empty(*rows.lower.shape[1:])
        self._outcomes = rows.group.new_empty(share.chains, rows.offsets[-1], dtype=torch.int32)

    def relocate(
        self, key: Tensor, proposed: Tensor, means: Tensor, sequential: Tensor, values: Tensor, labels: Tensor,
        acceptance: Tensor,
    ) -> None:  # fmt: skip
        launch(
            _relocation_kernel, labels.shape, values, self._rows, self._coarse, labels, proposed, means, sequential,
            key, self._moved, self._outcomes, form=Form.ROWS, spans=self._spans,
        )  # fmt: skip
        launch_blocks(_rate_kernel, key.shape, self._outcomes, acceptance, turn=Turn.LATE)


def _rate_kernel(c: Index, outcomes: Array, acceptance: Array) -> None:
    offered = 0.0
    accepted = 0.0
    for row in range(lane(), outcomes.shape[1], lanes()):
        offered += float(outcomes[c, row] != NOT_OFFERED)
        accepted += float(outcomes[c, row] == ACCEPTED)
    rate = lane_sum(accepted) / max(lane_sum(offered), 1.0)
    if lane() == 0:
        acceptance[c] += rate


def _in_sequence(values: Array, row: int, mean: Array, line: Array, column: int) -> tuple[float, float]:
    whitened = 0.0
    for j in range(values.shape[0]):
        whitened += line[j] * (values[j, row] - mean[j])
    return values[column, row] - whitened / line[column], 1.0 / line[column]


def _relocation_kernel(
    c: Index, row: Index, values: Array, rows: Record, coarse: Array, labels: Array, proposed: Array, means: Array,
    sequential: Array, key: Array, moved: Array, outcomes: Array,
) -> None:  # fmt: skip
    old = int(labels[c, row])
    new = int(proposed[c, row])
    outcomes[c, row] = NOT_OFFERED if new == old else REFUSED
    if new == old:
        return
    size = values.shape[1]
    centres = means[c, int(rows.group[row]) % means.shape[1]]
    for j in range(size):
        moved[c, j, row] = values[c, j, row]
    log_ratio = 0.0
    for index in range(coarse.shape[0]):
        column = coarse[index]
        lower, upper = bounds_of(rows, c, column, row)
        centre, scale = _in_sequence(values[c], row, centres[old], sequential[c, old, column], column)
        log_ratio -= log_normal_mass((lower - centre) / scale, (upper - centre) / scale)
        centre, scale = _in_sequence(moved[c], row, centres[new], sequential[c, new, column], column)
        log_ratio += log_normal_mass((lower - centre) / scale, (upper - centre) / scale)
        chance = uniform(key[c], column * values.shape[2] + row)
        moved[c, column, row] = draw_between(lower, upper, centre, scale, chance)
    if accepts(key[c], size * values.shape[2] + row, log_ratio):
        outcomes[c, row] = ACCEPTED
        labels[c, row] = wp.int64(new)
        for j in range(size):
            values[c, j, row] = moved[c, j, row]

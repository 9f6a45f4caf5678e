"""The rows' log probabilities of their intervals, with a thread for each row, and then their sums within tiles."""

import math

from torch import Tensor

from torchbnp.models.dynamic_ordinal.ops.coarse.work import Work
from torchbnp.ops.primitives.normal.gpu import log_normal_mass
from torchbnp.ops.primitives.sums.gpu import set_tile_sums, tiles_of
from torchbnp.ops.rows.latents.gpu import bounds_of
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.gpu_joining import Form
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.runtime.shares import DeviceShare


class CellLikelihoods:
    """As the CPU's. A part is a tile of rows."""

    def __init__(
        self, share: DeviceShare, column: int, rows: Rows, values: Tensor, labels: Tensor, means: Tensor, work: Work
    ) -> None:
        self._arguments = column, values, rows, labels, means, work
        self._share = share
        self._labels = labels
        self._means = means
        self._tiles = tiles_of(rows.offsets if means.shape[1] > 1 else (0, rows.offsets[-1]), labels.device)
        self.firsts = self._tiles.firsts

    def parts(self, sides: int) -> Tensor:
        chains, length = self._labels.shape
        spans = self._tiles.rows
        terms = self._share.once(DeviceShare.empty, sides, length)
        partial = self._share.once(_parts, len(spans), self._means.shape[2], sides)
        launch(_masses_kernel, (chains, sides, length), *self._arguments, terms, form=Form.ROWS, spans=spans)
        set_tile_sums(terms.mT, self._labels, self._tiles, partial)
        return partial


def _parts(share: DeviceShare, *shape: int) -> Tensor:
    return share.empty(*shape)


def _masses_kernel(
    c: Index, side: Index, row: Index, column: int, values: Array, rows: Record, labels: Array, means: Array,
    work: Record, terms: Array,
) -> None:  # fmt: skip
    k = int(labels[c, row])
    t = int(rows.group[row]) % means.shape[1]
    root = math.sqrt(work.precision[c, k, column])
    offset = 0.0
    for j in range(values.shape[1]):
        if j != column:
            offset -= work.precision[c, k, j] * (values[c, j, row] - means[c, t, k, j]) / root
    sharpness = root / work.stretch[c, side, k]
    centre = work.path[c, side, t, k]
    lower, upper = bounds_of(rows, c, column, row)
    terms[c, side, row] = log_normal_mass((lower - centre) * sharpness - offset, (upper - centre) * sharpness - offset)

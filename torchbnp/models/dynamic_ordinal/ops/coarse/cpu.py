"""The rows' log probabilities of their intervals, summed for each period and component, mostly in single precision."""

import math

import numpy as np
from numpy import float32

from torchbnp.models.dynamic_ordinal.ops.coarse.work import Work
from torchbnp.ops.primitives.normal.cpu import log_normal_mass
from torchbnp.ops.rows.latents.cpu import set_rough_log_masses
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import Array, kernel, leaf
from torchbnp.ops.runtime.shares import HostShare

LOWER, UPPER, OFFSET = range(3)  # the lines of a chain's table of rows, which the moves leave as it is
CENTRE, SHARPNESS = range(2)  # of a cell: its mean, and 1 / its standard deviation


class CellLikelihoods:
    """A cell is a period and a component. The GPU has its namesake."""

    def __init__(
        self, share: HostShare, column: int, rows: Rows, values: Array, labels: Array, means: Array, work: Work
    ) -> None:
        self._column = column
        self._work = work
        self._table = np.empty((share.chains, 3, values.shape[2]), float32)
        self._cells = np.empty(labels.shape, np.uint32)
        self.firsts = np.arange(means.shape[1] + 1, dtype=np.int32)
        bounds = share.own(rows.lower), share.own(rows.upper)
        rows_kernel(
            column, values, *bounds, np.array(rows.offsets), labels, means, work.precision, self._table, self._cells
        )

    def parts(self, sides: int) -> Array:
        """Of so many sides: (chain, part, component, side). Period t has the parts firsts[t] to firsts[t + 1]."""
        work = self._work
        totals = np.zeros((*work.counts.shape, sides))
        likelihoods_kernel(self._column, self._table, self._cells, work.precision, work.path, work.stretch, totals)
        return totals


@kernel
def rows_kernel(
    column: int, values: Array, lower: Array, upper: Array, offsets: Array, labels: Array, means: Array,
    precision: Array, table: Array, cells: Array,
) -> None:  # fmt: skip
    """A row's offset is how far its other columns shift this one's mean, in conditional standard deviations."""
    chains, periods, components, size = means.shape
    slopes = np.empty((components, size))
    for c in range(chains):
        for k in range(components):
            spread = 1.0 / math.sqrt(precision[c, k, column])
            for j in range(size):
                slopes[k, j] = 0.0 if j == column else -precision[c, k, j] * spread
        for row in range(values.shape[2]):
            table[c, LOWER, row] = lower[c % len(lower), column, row]
            table[c, UPPER, row] = upper[c % len(upper), column, row]
        for group in range(len(offsets) - 1):
            t = group % periods
            for place in range(np.uint64(offsets[group]), np.uint64(offsets[group + 1])):
                label = np.uint64(labels[c, place])
                offset = 0.0
                for j in range(size):
                    offset += slopes[label, j] * (values[c, j, place] - means[c, t, label, j])
                table[c, OFFSET, place] = offset
                cells[c, place] = t * components + labels[c, place]


@kernel
def likelihoods_kernel(
    column: int, table: Array, cells: Array, precision: Array, path: Array, stretch: Array, totals: Array
) -> None:
    chains, periods, components, sides = totals.shape
    length = cells.shape[1]
    normals = np.empty((periods * components, 2), float32)
    start = np.empty(length, float32)
    end = np.empty(length, float32)
    rough = np.empty(length, float32)
    for c in range(chains):
        by_cell = totals[c].reshape((periods * components, sides))
        for side in range(sides):
            for k in range(components):
                sharpness = math.sqrt(precision[c, k, column]) / stretch[c, side, k]
                for t in range(periods):
                    normals[t * components + k, CENTRE] = path[c, side, t, k]
                    normals[t * components + k, SHARPNESS] = sharpness
            _standardise(table[c], cells[c], normals, start, end)
            set_rough_log_masses(start, end, rough)
            _sum_by_cell(table[c], cells[c], normals, start, end, rough, side, by_cell)


@leaf
def _standardise(table: Array, cells: Array, normals: Array, start: Array, end: Array) -> None:
    for row in range(len(cells)):
        centre = normals[cells[row], CENTRE]
        sharpness = normals[cells[row], SHARPNESS]
        start[row] = (table[LOWER, row] - centre) * sharpness - table[OFFSET, row]
        end[row] = (table[UPPER, row] - centre) * sharpness - table[OFFSET, row]


@leaf
def _sum_by_cell(
    table: Array, cells: Array, normals: Array, start: Array, end: Array, rough: Array, side: int, totals: Array
) -> None:
    for row in range(len(cells)):
        log_mass = np.float64(rough[row])
        if np.isnan(log_mass):  # too remote or too narrow, so its width is not left to the rounding of its ends
            width = np.float64(table[UPPER, row] - table[LOWER, row]) * normals[cells[row], SHARPNESS]
            lower = np.float64(start[row])
            log_mass = log_normal_mass(lower, lower + width if width < np.inf else np.float64(end[row]))
        totals[cells[row], np.uint64(side)] += log_mass

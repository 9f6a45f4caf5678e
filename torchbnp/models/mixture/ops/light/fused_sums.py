"""The components' sums, which follow the rows that move."""

from typing import Any, NamedTuple

from torchbnp.models.mixture.ops.light.fused_picking import Names, Picked
from torchbnp.models.mixture.ops.passes.reference import DirichletPassState
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.runtime.jit import Array, Index, Record, kernel, leaf
from torchbnp.ops.runtime.shares import Share


class Sums(NamedTuple):
    """As a pass began, since drawing the atoms may overwrite the allocation's. The scatter is about these means."""

    counts: Any  # (chain, component)
    totals: Any
    scatter: Any
    means: Any


def move(share: Share, order: Any, picked: Picked, names: Names, sums: Sums, state: DirichletPassState) -> None:
    share.launch(move_kernel, order, picked, names, state.means, sums, state.allocation)


@kernel
def move_kernel(
    first: Index,
    count: int,
    order: Array,
    picked: Record,
    names: Record,
    means: Array,
    sums: Record,
    allocation: Record,
) -> None:
    """Each lane keeps the sums of its own components, so their order is fixed."""
    components = order.shape[1]
    for c in range(first, first + count):
        counts = allocation.counts[c, 0]
        totals = allocation.totals[c, 0]
        scatter = allocation.scatter[c]
        for k in range(lane(), components, lanes()):
            counts[k] = sums.counts[c, int(order[c, k])]
            _recentre(sums, c, int(order[c, k]), means[c, k], totals[k], scatter[k])
        for place in range(int(picked.length[c])):
            old = int(picked.old_labels[c, place])
            new = int(picked.new_labels[c, place])
            if old != new and old % lanes() == lane():
                counts[old] -= 1.0
                _add_row(-1.0, picked.values[c], place, means[c, old], totals[old], scatter[old])
            if old != new and new % lanes() == lane():
                counts[new] += 1.0
                _add_row(1.0, picked.values[c], place, means[c, new], totals[new], scatter[new])
                allocation.labels[c, int(picked.rows[c, place])] = names.original[c, new]
        barrier()
        for k in range(lane(), components, lanes()):
            _keep(counts[k], means[c, k], totals[k], scatter[k], sums, c, k)
        barrier()


@leaf
def _recentre(sums: Record, c: int, old: int, mean: Array, totals: Array, scatter: Array) -> None:
    """About a mean that lies d short of the old one, the scatter gains d rᵀ + r dᵀ + n d dᵀ. r sums the residuals."""
    rows = sums.counts[c, old]
    old_mean = sums.means[c, old]
    old_totals = sums.totals[c, old]
    for i in range(mean.shape[0]):
        totals[i] = old_totals[i]
        for j in range(i + 1):
            gain = (old_mean[i] - mean[i]) * (old_totals[j] - rows * mean[j])
            gain += (old_mean[j] - mean[j]) * (old_totals[i] - rows * old_mean[i])
            scatter[i, j] = sums.scatter[c, old, i, j] + gain


@leaf
def _add_row(sign: float, values: Array, place: int, mean: Array, totals: Array, scatter: Array) -> None:
    """To the scatter's lower triangle."""
    for i in range(mean.shape[0]):
        totals[i] += sign * values[i, place]
        residual = sign * (values[i, place] - mean[i])
        for j in range(i + 1):
            scatter[i, j] += residual * (values[j, place] - mean[j])


@leaf
def _keep(rows: float, mean: Array, totals: Array, scatter: Array, sums: Record, c: int, k: int) -> None:
    """It also completes the scatter, and clears what rounding has left in an emptied component."""
    is_occupied = min(rows, 1.0)
    sums.counts[c, k] = rows
    for i in range(mean.shape[0]):
        totals[i] = is_occupied * totals[i]
        sums.totals[c, k, i] = totals[i]
        sums.means[c, k, i] = mean[i]
        for j in range(i + 1):
            scatter[i, j] = is_occupied * scatter[i, j]
            scatter[j, i] = scatter[i, j]
            sums.scatter[c, k, i, j] = scatter[i, j]

"""Giving normal components new places."""

from typing import Any

from torchbnp.ops.primitives.arithmetic.fused import index_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.runtime.jit import Array, Columns, Index, kernel, leaf
from torchbnp.ops.runtime.shares import Share


def reorder_atoms(share: Share, order: Any, means: Any, whitening: Any) -> None:
    """In place. order: the old label of each new one."""
    share.launch(reorder_kernel, order, *share.once(reorder_work, *means.shape[1:]), means, whitening)


def reorder_work(share: Share, periods: int, components: int, size: int) -> tuple[Any, Any, Any]:
    return share.columns(size), share.scratch(periods, components, size), share.scratch(components, size, size)


@kernel
def reorder_kernel(
    first: Index, count: int, order: Array, columns: Columns, old_means: Array, old_whitening: Array, means: Array,
    whitening: Array,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        spare = c % len(old_means)
        reorder_chain(order[c], columns, old_means[spare], old_whitening[spare], means[c], whitening[c])


@leaf
def reorder_chain(
    order: Array, columns: Columns, old_means: Array, old_whitening: Array, means: Array, whitening: Array
) -> None:
    size = len(columns)
    for k in range(lane(), order.shape[0], lanes()):
        for i in range(size):
            for t in range(means.shape[0]):
                old_means[t, k, i] = means[t, k, i]
            for j in range(size):
                old_whitening[k, i, j] = whitening[k, i, j]
    barrier()
    for k in range(lane(), order.shape[0], lanes()):
        old = index_of(int(order[k]))
        for i in range(size):
            for t in range(means.shape[0]):
                means[t, k, i] = old_means[t, old, i]
            for j in range(size):
                whitening[k, i, j] = old_whitening[old, i, j]

"""Giving normal components new places."""

from typing import Any

from torchbnp.ops.primitives.arithmetic.fused import index_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.runtime.jit import Array, Columns, Index, kernel
from torchbnp.ops.runtime.shares import Share


def reorder_atoms(share: Share, order: Any, means: Any, whitening: Any) -> None:
    """In place. order: the old label of each new one."""
    share.launch(reorder_kernel, order, *share.once(_work, *means.shape[1:]), means, whitening)


def _work(share: Share, periods: int, components: int, size: int) -> tuple[Any, Any, Any]:
    return share.columns(size), share.scratch(periods, components, size), share.scratch(components, size, size)


@kernel
def reorder_kernel(
    first: Index, count: int, order: Array, columns: Columns, old_means: Array, old_whitening: Array, means: Array,
    whitening: Array,
) -> None:  # fmt: skip
    size = len(columns)
    for c in range(first, first + count):
        spare = c % len(old_means)
        for k in range(lane(), order.shape[1], lanes()):
            for i in range(size):
                for t in range(means.shape[1]):
                    old_means[spare, t, k, i] = means[c, t, k, i]
                for j in range(size):
                    old_whitening[spare, k, i, j] = whitening[c, k, i, j]
        barrier()
        for k in range(lane(), order.shape[1], lanes()):
            old = index_of(int(order[c, k]))
            for i in range(size):
                for t in range(means.shape[1]):
                    means[c, t, k, i] = old_means[spare, t, old, i]
                for j in range(size):
                    whitening[c, k, i, j] = old_whitening[spare, old, i, j]

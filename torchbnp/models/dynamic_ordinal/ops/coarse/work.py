"""What the kernels of the moves along a coarse column hand to each other."""

from typing import Any, NamedTuple

NEW, OLD = 0, 1  # the sides of a move: its proposal, and the present position


class Work(NamedTuple):
    """The reference's `Target`, and its `Position` on either side of a move. Each has the chain as its first axis."""

    counts: Any  # (period, component)
    precision: Any  # the column's row of Σ⁻¹: (component, column)
    linear: Any  # as in `ColumnPrior`: (period, component)
    curvature: Any  # (period,)
    path: Any  # (side, period, component)
    stretch: Any  # (side, component)
    likelihood: Any  # (side, period, component)

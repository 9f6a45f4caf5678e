"""The layout in which ops see the data."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rows:
    """Observations as intervals, sorted by group (a period, in dynamic models).

    A continuous value has lower == upper, and a missing one spans the whole line. The bounds have a leading axis of
    length one, or one data set per chain as in the joint-distribution tests.
    """

    lower: Tensor  # (1 or chain, column, row)
    upper: Tensor
    group: Tensor  # (row,)
    offsets: tuple[int, ...]  # group g holds rows offsets[g] to offsets[g + 1]; on the host, as they set shapes
    latent_columns: tuple[int, ...]  # the columns in which any value is not a point
    coarse_columns: tuple[int, ...] = ()  # those among them whose values are all intervals, and mostly wide ones

    @classmethod
    def from_bounds(cls, lower: Tensor, upper: Tensor, group: Tensor, groups: int) -> "Rows":
        """Lay out CPU bounds of shape (1 or chain, column, row), whose rows are already sorted by group."""
        if bool((group.diff() < 0).any()):
            raise ValueError("rows must be sorted by group")
        offsets = torch.searchsorted(group, torch.arange(groups + 1))
        latent_columns = (lower < upper).any(2).any(0).nonzero().flatten()
        return cls(
            lower.contiguous(), upper.contiguous(), group, tuple(offsets.tolist()), tuple(latent_columns.tolist())
        )

"""The layout in which ops see the data."""

from dataclasses import dataclass, replace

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

    def observing(self, values: Tensor) -> "Rows":
        """Other values, (chain, column, row), recorded as coarsely as these rows are.

        A point stays a point. An interval cuts the line in three, and gives way to the part that holds the new value.
        """
        is_point, is_below, is_above = self.lower == self.upper, values < self.lower, values > self.upper
        lower = torch.where(is_below, -torch.inf, torch.where(is_above, self.upper, self.lower))
        upper = torch.where(is_above, torch.inf, torch.where(is_below, self.lower, self.upper))
        lower, upper = (torch.where(is_point, values, bound).contiguous() for bound in (lower, upper))
        return replace(self, lower=lower, upper=upper)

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

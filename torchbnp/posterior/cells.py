"""Where a curve is evaluated: at exact values, or on the intervals that recorded values stand for.

Of an age recorded in whole years the data say nothing within the year. Only the latter is identified.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbnp.data.structures.columns import Column, Floats, far_outliers
from torchbnp.ops.summaries.conditionals.reference import Conditional, Regression
from torchbnp.ops.summaries.rounded.reference import condition_between
from torchbnp.posterior.intervals import NARROW
from torchbnp.posterior.mixture import GaussianMixture

MOST_AGES, MOST_ROUNDED = 200, 64
NODES_IF_NARROW, NODES_IF_WIDE = 3, 12


@dataclass(frozen=True)
class Cells:
    column: Column
    values: Floats  # exact, or the middle of each interval
    recorded: Floats | None = None  # if they are intervals

    @classmethod
    def of_recorded(cls, column: Column, observed: Floats, most: int | None = None) -> "Cells":
        """Every value that could be recorded within the data's range, or at most `most` of them."""
        present = observed[~np.isnan(observed) & ~far_outliers(observed)]
        low, step = present.min(), column.step or 1.0
        steps = np.arange(round((present.max() - low) / step) + 1)
        most = most or (MOST_AGES if column.is_age else MOST_ROUNDED)
        if len(steps) > most:
            spaced = np.geomspace(low + 0.5, present.max() + 0.5, most) - 0.5 if column.is_age else None
            steps = np.unique(np.round(np.linspace(0, steps[-1], most) if spaced is None else spaced - low))
        recorded = (low + step * steps).round(12)
        return cls(column, column.midpoints(recorded), recorded)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def are_ages(self) -> bool:
        return self.column.is_age and self.recorded is not None

    @property
    def points(self) -> Tensor:
        return torch.from_numpy(self.column.to_standard(self.values))[:, None]

    @property
    def bounds(self) -> Tensor:
        """(cell, 2), on the standard scale."""
        assert self.recorded is not None
        return torch.from_numpy(np.stack(self.column.intervals(self.recorded), 1))

    @property
    def stretch(self) -> Tensor:
        """What turns a standard density at a point, or an interval's probability, into one per unit of the user's."""
        exact = self.recorded is None
        return torch.from_numpy(self.column.stretch(self.values) if exact else np.ones(len(self)) / self.column.step)

    @property
    def nodes(self) -> int:
        """Into how many `given` splits each component."""
        if self.recorded is None:
            return 1
        return NODES_IF_NARROW if float(self.bounds.diff().max()) < NARROW else NODES_IF_WIDE

    def select(self, kept: NDArray[np.bool_] | NDArray[np.int64]) -> "Cells":
        return Cells(self.column, self.values[kept], None if self.recorded is None else self.recorded[kept])

    def regress(
        self, mixture: GaussianMixture, edges: Tensor | None = None, before: Tensor | None = None
    ) -> Regression:
        """The mixture's last column given this one, and given that any `before` it are at those points."""
        before = self.points[:, :0] if before is None else before
        if self.recorded is None:
            return mixture.regress(torch.cat([before, self.points], 1), edges)
        return mixture.regress_between(before, self.bounds, edges)

    def given(self, mixture: GaussianMixture) -> Conditional:
        """The mixture's other columns given its first, which is this one."""
        if self.recorded is None:
            return mixture.given(self.points)
        parts = mixture.log_weights, mixture.means, mixture.covariances
        return condition_between(*parts, self.points[:, :0], self.bounds, self.nodes)

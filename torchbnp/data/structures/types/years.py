"""Ages in whole years. An age j stands for an exact one in (j, j + 1], whose log is the latent value."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.numeric_column import NumberColumn, NumericColumn

if TYPE_CHECKING:
    from torch import Tensor

YOUNGEST = 0.25  # where age 0 starts on a grid, so that it has a logarithm


class Years(NumericColumn):
    options = ("plus_group", *NumericColumn.options)
    is_age = True
    is_whole = True
    latent_prefix = "log "

    @classmethod
    def settle(cls, table: Table, name: str, declared: ColumnType) -> tuple[Column, list[str]]:
        if declared.plus_group is None:
            declared = declared.model_copy(update={"plus_group": cls(name, declared, 0.0, 1.0)._plus_group_in(table)})
        return super().settle(table, name, declared)

    def read(self, table: Table) -> Floats:
        ages = NumberColumn.read(self, table)
        is_whole = (ages >= 0) & (ages == np.floor(ages))
        problem = (
            "is not a whole number of years; list a missing code under data.missing, or declare exact ages 'continuous'"
        )
        table.require(self.name, is_whole | np.isnan(ages), problem)
        problem = "is younger than the column's 'plus_group'; set that to this age"
        table.require(self.name, ~self._marked_plus(table) | (ages >= self._oldest), problem)
        return np.minimum(ages, self._oldest)

    def without_marks(self, cells: pd.Series) -> pd.Series:
        return cells if pd.api.types.is_numeric_dtype(cells) else cells.str.removesuffix("+").str.rstrip()

    @property
    def step(self) -> float:
        return 1.0

    def to_latent(self, exact: Floats) -> Floats:
        return np.log(exact)

    def from_latent(self, latent: Floats) -> Floats:
        return np.exp(latent)

    def latent_slope(self, exact: Floats) -> Floats:
        return 1 / exact

    def mixture_mean(self, log_weights: "Tensor", means: "Tensor", variances: "Tensor") -> "Tensor":
        """Log-normal means, summed in logs because empty components can be very wide."""
        log_means = self.centre + self.scale * means + self.scale**2 * variances / 2
        return (log_weights + log_means).logsumexp(-2).clamp(max=700).exp()

    def midpoints(self, recorded: Floats) -> Floats:
        return recorded + 0.5

    def bounds(self, known: Floats) -> tuple[Floats, Floats]:
        return self.to_standard(known), np.where(known >= self._oldest, np.inf, self.to_standard(known + 1))

    def to_recorded(self, standard: Floats) -> Floats:
        return np.minimum(np.floor(self.to_exact(standard)), self._oldest)

    def extent(self, recorded: Floats) -> tuple[float, float]:
        low, high = super().extent(recorded)
        return max(low, YOUNGEST), high + 1

    def contents(self, present: Floats) -> str:
        return f"whole years {super().contents(present)}"

    def notes(self) -> list[str]:
        return ["whole years, modelled as the log of a latent exact age", *super().notes()]

    @property
    def _oldest(self) -> float:
        return self.declared.plus_group or np.inf

    def _marked_plus(self, table: Table) -> np.ndarray:
        cells = table.cells(self.name)
        is_text = not pd.api.types.is_numeric_dtype(cells)
        return cells.str.endswith("+", na=False).to_numpy(bool) if is_text else np.zeros(len(cells), bool)

    def _plus_group_in(self, table: Table) -> int | None:
        """The age written as 20+, if no other is older."""
        marked = self._marked_plus(table)
        ages = self.numbers(table)
        if not marked.any():
            return None
        group = max(1, int(ages[marked].min()))
        problem = f"is older than {group}+ in other rows; to pool them, give the column 'plus_group: {group}'"
        table.require(self.name, ~(ages > group), problem)
        return group

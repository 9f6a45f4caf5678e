"""Where along a column a curve is reported, and its table over the groups of rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.records import Records
from torchbnp.ops.runtime.threads import thread_map
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.cells import Cells
from torchbnp.posterior.weighting import Weighting

CURVE_POINTS, DENSITY_POINTS, SURFACE_POINTS = 40, 60, 24

Values = Sequence[float] | None


class CurveTables:
    """For a class that has draws of curves."""

    records: Records
    interval: float
    weighting: Weighting | None
    exact: bool  # whether default grids are of exact values even where a column is rounded

    def _by_index(self, draws: Callable[[int], Tensor], axes: Mapping[str, Any]) -> pd.DataFrame:
        labels = [group | dict(axes) for group, _ in self.records.groups()]
        return self._stacked(lambda group: band_table(draws(group), labels[group], self.interval, self.weighting))

    def _stacked(self, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(thread_map(table, range(len(self.records.groups()))), ignore_index=True)

    def _mark_range(self, table: pd.DataFrame, index: int) -> pd.DataFrame:
        """Add `in_data_range`: whether the value lies among that group's observations, or is an extrapolation."""
        groups, inside = self.records.groups(), []
        for (_, rows), values in zip(groups, np.split(table["value"].to_numpy(), len(groups)), strict=True):
            recorded = self.records.recorded[rows, index]
            low, high = (np.nan, np.nan) if np.isnan(recorded).all() else self.records.columns[index].extent(recorded)
            inside.append((values >= low) & (values <= high))
        return table.assign(in_data_range=np.concatenate(inside))

    def _marked(self, table: pd.DataFrame, cells: Cells) -> pd.DataFrame:
        return with_recorded_age(self._mark_range(table, self.records.index_of(cells.column.name)), cells)

    def _cells(self, index: int, values: Values, points: int, most: int | None = None) -> Cells:
        """Given `values` are exact. By default a rounded column is taken at its recorded values, or `most` of them."""
        column = self.records.columns[index]
        if values is None and column.step and not self.exact:
            return Cells.of_recorded(column, self.records.recorded[:, index], most)
        return Cells(column, self._grid(index, values, points))

    def _grid(self, index: int, values: Values, points: int) -> Floats:
        column = self.records.columns[index]
        if values is None:
            return column.grid(self.records.recorded[:, index], points)
        problem = (
            f"values of '{column.name}' should be a list of finite numbers that it can have, so above 0 for an age"
        )
        try:
            grid = np.array(values, float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(problem) from None
        if grid.ndim > 1 or not len(grid) or not np.isfinite(column.to_standard(grid)).all():
            raise InputError(problem)
        return grid

    def _numeric(self, name: str) -> tuple[int, Column]:
        return self._find(name, "a numeric column", lambda column: not column.is_ordinal)

    def _ordinal(self, name: str) -> tuple[int, Column]:
        return self._find(name, "an ordinal column", lambda column: column.is_ordinal)

    def _find(self, name: str, wanted: str, suits: Callable[[Column], bool]) -> tuple[int, Column]:
        known = {column.name: (index, column) for index, column in enumerate(self.records.columns) if suits(column)}
        if name not in known:
            hint = suggestion(name, known) if known else "it has none"
            raise InputError(f"'{name}' is not {wanted} of this model; {hint}")
        return known[name]


def with_recorded_age(table: pd.DataFrame, cells: Cells, value: str = "value") -> pd.DataFrame:
    return table.assign(recorded_age=np.floor(table[value]).astype(int)) if cells.are_ages else table

"""What the types of numeric column share: reading numbers, censoring, and a scale that follows the data's range."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.cells.censored_cells import split_marks
from torchbnp.data.reading.cells.typed import as_stored
from torchbnp.data.reading.column_types import ColumnType, code_key
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import SPAN, Column, Floats, far_outliers


class NumberColumn(Column):
    """A column whose cells are numbers."""

    def read(self, table: Table) -> Floats:
        values = self.numbers(table)
        for side, rule in self.declared.censoring.items():
            if not isinstance(rule, str):
                values = np.where(side * values >= side * as_stored(rule, values), rule, values)
        return values

    def numbers(self, table: Table) -> Floats:
        """As they stand in the cells. A cell such as "<LOD" has the declared limit."""
        key = self.name, self.declared.type, *self.declared.censoring.items()
        if key not in table.parsed:
            cells, marks = split_marks(table.cells(self.name), self.declared.censoring)
            values = table.as_numbers(self.name, self.without_marks(cells))
            for side, rule in self.declared.censoring.items():
                if not isinstance(rule, str):
                    values = np.where((marks == side) & np.isnan(values), rule, values)
            table.parsed[key] = values
        return table.parsed[key].copy()

    def without_marks(self, cells: pd.Series) -> pd.Series:
        """Without any mark that belongs to this type."""
        return cells


class NumericColumn(NumberColumn):
    """One that is normal within a component, on the scale of its `to_latent`, `from_latent` and `latent_slope`."""

    options: ClassVar[tuple[str, ...]] = ("left_censored", "right_censored")
    is_numeric = True
    is_whole = False

    @classmethod
    def settle(cls, table: Table, name: str, declared: ColumnType) -> tuple[Column, list[str]]:
        column = cls(name, declared, 0.0, 1.0)
        table.refuse_codes(name, column.numbers(table))
        recorded = column.read(table)
        present = recorded[~np.isnan(recorded)]
        uncensored = recorded[~np.isnan(recorded) & (read_censoring(table, name, declared, recorded) == 0)]
        if not len(uncensored):
            raise InputError(f"{table.source}: every value of column '{name}' is censored")
        if np.ptp(present) == 0:
            raise InputError(
                f"{table.source}: column '{name}' is {present[0]:g} in every row; leave it out of the model"
            )
        latent = column.to_standard(column.midpoints(present))
        column = replace(column, centre=float(latent.max() + latent.min()) / 2, scale=float(np.ptp(latent)) / SPAN)
        settled, warnings = column.given_values(table, uncensored)
        return settled, _outlier_warnings(name, recorded) + warnings

    def given_values(self, table: Table, uncensored: Floats) -> tuple[Column, list[str]]:
        """The column with whatever else its values settle, and any warnings about them."""
        return self, []

    def read(self, table: Table) -> Floats:
        values = super().read(table)
        is_possible = np.isfinite(self.to_standard(self.midpoints(values))) | ~np.isfinite(values)
        table.require(self.name, is_possible, f"is not a value that a {self.declared.type} column can have")
        return values

    def bounds(self, known: Floats) -> tuple[Floats, Floats]:
        return self.to_standard(known - self.step / 2), self.to_standard(known + self.step / 2)

    def notes(self) -> list[str]:
        return [f"{'left' if side < 0 else 'right'}-censored" for side in self.declared.censoring]


def read_censoring(table: Table, name: str, declared: ColumnType, recorded: Floats) -> NDArray[np.int8]:
    """−1 where a value is censored on the left, 1 on the right, and 0 elsewhere."""
    sides = np.zeros(len(recorded), np.int8)
    if not declared.censoring:
        return sides
    marks = split_marks(table.cells(name), declared.censoring)[1]
    for side, rule in declared.censoring.items():
        if isinstance(rule, str):
            flags = table.cells(rule).map(code_key).to_numpy(object)
            table.require(
                rule, (flags == 0) | (flags == 1) | np.isnan(recorded), "should be 1 if censored and 0 if not"
            )
            censored = (flags == 1) & ~np.isnan(recorded)
        else:
            censored = side * recorded >= side * rule
        censored |= marks == side
        if (censored & (sides != 0)).any():
            indicator = next((each for each in declared.censoring.values() if isinstance(each, str)), name)
            table.require(indicator, ~censored | (sides == 0), "makes a value censored on both sides")
        sides[censored] = side
    return sides


def _outlier_warnings(name: str, recorded: Floats) -> list[str]:
    if not (far := far_outliers(recorded)).any():
        return []
    return [
        f"Column '{name}' has {far.sum()} value(s) far from the rest, such as {recorded[far][0]:g}. They are fitted, "
        "and they widen the default priors, which follow the range. Correct them if they are errors or missing codes."
    ]

"""Repeated cross-sections: rows of mixed columns, each from one of a run of evenly spaced periods."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from torchbnp.data.column_types import ColumnType
from torchbnp.data.columns import Column, Floats, settle_column
from torchbnp.data.table import Table
from torchbnp.errors import InputError

MOST_PERIODS = 500


@dataclass(frozen=True)
class Survey:
    time: str
    times: NDArray[np.int64] | Floats  # every period's label, the empty ones and forecasts included
    columns: tuple[Column, ...]
    period: NDArray[np.int64]  # (row,)
    recorded: Floats  # (row, column), NaN where missing
    position: NDArray[np.int64]  # (row,): where the row stood in the table, from 0

    def __len__(self) -> int:
        return len(self.period)

    def select(self, rows: NDArray[np.bool_] | NDArray[np.int64]) -> "Survey":
        return replace(self, period=self.period[rows], recorded=self.recorded[rows], position=self.position[rows])

    def intervals(self) -> tuple[Floats, Floats]:
        """Standard lower and upper bounds, each (row, column)."""
        lower, upper = zip(*(c.intervals(self.recorded[:, j]) for j, c in enumerate(self.columns)), strict=True)
        return np.stack(lower, 1), np.stack(upper, 1)

    def frame(self) -> pd.DataFrame:
        """The rows in the user's units and labels."""
        frame = pd.DataFrame({self.time: self.times[self.period]}, index=self.position)
        for column, values in zip(self.columns, self.recorded.T, strict=True):
            if column.is_ordinal:
                codes = np.nan_to_num(values, nan=-1).astype(int)
                frame[column.name] = pd.Categorical.from_codes(codes, column.labels, ordered=True)
            else:
                frame[column.name] = values
        return frame

    def to_dataset(self) -> xr.Dataset:
        per_column = {
            "centre": [column.centre for column in self.columns],
            "scale": [column.scale for column in self.columns],
            "declared": [column.declared.model_dump_json() for column in self.columns],
        }
        variables = {"recorded": (("row", "column"), self.recorded), "period": ("row", self.period)}
        coordinates = {"row": self.position, "column": [column.name for column in self.columns], "time": self.times}
        return xr.Dataset(variables | {name: ("column", values) for name, values in per_column.items()}, coordinates)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, time: str) -> "Survey":
        parts = zip(
            *(dataset[name].to_numpy().tolist() for name in ("column", "declared", "centre", "scale")), strict=True
        )
        columns = tuple(
            Column(name, ColumnType.model_validate_json(declared), *rest) for name, declared, *rest in parts
        )
        period, recorded, position = (dataset[name].to_numpy() for name in ("period", "recorded", "row"))
        return cls(time, dataset["time"].to_numpy(), columns, period, recorded, position)

    def index_of(self, name: str) -> int:
        return [column.name for column in self.columns].index(name)

    def read_like(self, table: Table) -> "Survey":
        """Other rows, on the same periods and scales. A column that the table lacks is missing throughout."""
        gaps = np.abs(table.numbers(self.time)[:, None] - self.times)
        known = np.isclose(gaps.min(1), 0)
        first, last = self.times[0], self.times[-1]
        table.require(self.time, known, f"is not a fitted period ({first} to {last}); 'forecast' adds later ones")
        absent = np.full(len(gaps), np.nan)
        recorded = [column.read(table) if table.has(column.name) else absent for column in self.columns]
        return replace(self, period=gaps.argmin(1), recorded=np.stack(recorded, 1), position=np.arange(len(gaps)))


def read_survey(
    table: Table, time: str, declared: Mapping[str, ColumnType], step: float, forecast: int
) -> tuple[Survey, list[str]]:
    """Read the declared columns, and return any warnings. Only a row with no time is left out."""
    for name in (time, *declared):
        table.column(name)
    if table.frame.empty:
        raise InputError(f"{table.source} has no rows")
    when = table.numbers(time)
    dated = ~np.isnan(when)
    if not dated.any():
        raise InputError(f"{table.source}: column '{time}' has no values")
    warnings = [] if dated.all() else [f"{(~dated).sum()} row(s) have no '{time}' and were left out."]
    table = replace(table, frame=table.frame[dated])
    times, period = _periods(table, time, step, forecast)

    columns = []
    for name, column_type in declared.items():
        column, notes = settle_column(table, name, column_type)
        columns.append(column)
        warnings += notes
    recorded = np.stack([column.read(table) for column in columns], 1)
    _refuse_collinear(table, columns, recorded)
    return Survey(time, times, tuple(columns), period, recorded, np.flatnonzero(dated)), warnings


def _periods(table: Table, time: str, step: float, forecast: int) -> tuple[Floats, NDArray[np.int64]]:
    when = table.numbers(time)
    steps = (when - when.min()) / step
    count = round(steps.max()) + 1
    if count + forecast > MOST_PERIODS:
        problem = (
            f"makes {count + forecast:,} periods from {when.min():g} to {when.max():g} with the forecasts, and the "
            f"limit is {MOST_PERIODS}; correct it, raise 'time_step' or lower 'forecast'"
        )
        table.fail(time, int(np.argmax(np.abs(when - np.median(when)))), problem)
    problem = f"is not a whole number of steps of {step:g} after {when.min():g}; set 'time_step'"
    table.require(time, np.abs(steps - steps.round()) < 1e-3, problem)
    times = (when.min() + step * np.arange(count + forecast)).round(9)
    return times.astype(np.int64) if (times == times.round()).all() else times, steps.round().astype(np.int64)


def _refuse_collinear(table: Table, columns: list[Column], recorded: Floats) -> None:
    """Exact values on a line or plane have no density, and the components' covariances would shrink without end."""
    exact = [j for j, c in enumerate(columns) if c.declared.type == "continuous" and c.declared.resolution is None]
    for group in [*combinations(exact, 2), *([exact] if len(exact) > 2 else [])]:
        values = recorded[:, list(group)]
        values = values[~np.isnan(values).any(1)]
        if len(values) <= len(group):
            continue
        standard = (values - values.mean(0)) / [columns[j].scale for j in group]
        _, singular, directions = np.linalg.svd(standard, full_matrices=False)
        if singular[-1] < 1e-7 * singular[0]:
            names = [
                f"'{columns[j].name}'" for j, weight in zip(group, directions[-1], strict=True) if abs(weight) > 1e-4
            ]
            raise InputError(f"{table.source}: columns {' and '.join(names)} determine each other; leave one out")

"""Repeated cross-sections: rows of mixed columns, each from one of a run of evenly spaced periods."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from torchbnp.data.column_types import ColumnType
from torchbnp.data.columns import Floats
from torchbnp.data.records import Mask, Records, read_records
from torchbnp.data.table import Table
from torchbnp.errors import InputError

MOST_PERIODS, LONGEST_SERIES = 500, 200_000


@dataclass(frozen=True)
class Survey(Records):
    time: str
    times: NDArray[np.int64] | Floats  # every period's label, the empty ones and forecasts included
    period: NDArray[np.int64]  # (row,)

    def select(self, rows: Mask | NDArray[np.int64]) -> Self:
        return replace(super().select(rows), period=self.period[rows])

    def groups(self) -> list[tuple[dict[str, Any], Mask]]:
        return [({"time": time}, self.period == period) for period, time in enumerate(self.times)]

    def later(self, step: float, count: int) -> NDArray[Any]:
        """The times of the periods after the last."""
        return _spaced(self.times[-1] + step, step, count)

    def frame(self) -> pd.DataFrame:
        frame = super().frame()
        frame.insert(0, self.time, self.times[self.period])
        return frame

    def read_like(self, table: Table) -> "Survey":
        """Other rows, on the same periods and scales. A column that the table lacks is missing throughout."""
        records = super().read_like(table)
        gaps = np.abs(table.numbers(self.time)[:, None] - self.times)
        problem = f"is not a fitted period ({self.times[0]} to {self.times[-1]}); 'forecast' adds later ones"
        table.require(self.time, np.isclose(gaps.min(1), 0), problem)
        return replace(self, period=gaps.argmin(1), **vars(records))

    def to_dataset(self) -> xr.Dataset:
        return super().to_dataset().assign(period=("row", self.period)).assign_coords(time=self.times)


def stored_survey(dataset: xr.Dataset, time: str) -> Survey:
    times, period = dataset["time"].to_numpy(), dataset["period"].to_numpy()
    return Survey(**vars(Records.from_dataset(dataset)), time=time, times=times, period=period)


def read_survey(
    table: Table, time: str, declared: Mapping[str, ColumnType], step: float, forecast: int, most: int = MOST_PERIODS
) -> tuple[Survey, list[str]]:
    """Read the declared columns, and return any warnings. Only a row with no time is left out."""
    table.require_columns([time, *declared])
    dated = ~np.isnan(table.numbers(time))
    if not dated.any():
        raise InputError(f"{table.source}: column '{time}' has no values")
    undated = [] if dated.all() else [f"{(~dated).sum()} row(s) have no '{time}' and were left out."]
    table = replace(table, frame=table.frame[dated])
    times, period = _periods(table, time, step, forecast, most)
    records, warnings = read_records(table, declared)
    records = replace(records, position=np.flatnonzero(dated))
    return Survey(**vars(records), time=time, times=times, period=period), undated + warnings


def read_series(table: Table, time: str, declared: Mapping[str, ColumnType], step: float) -> tuple[Survey, list[str]]:
    """A survey with at most one row in each period."""
    table.require_columns([time, *declared])
    # A mistyped time is told from a long series by the gap that it leaves.
    series, warnings = read_survey(
        table, time, declared, step, 0, min(LONGEST_SERIES, max(1000, 20 * len(table.frame)))
    )
    if len(repeated := series.times[np.bincount(series.period) > 1]):
        listed = ", ".join(map(str, repeated[:20])) + (f" and {len(repeated) - 20} more" if len(repeated) > 20 else "")
        raise InputError(f"{table.source}: column '{time}' has duplicate times: {listed}; keep one row for each")
    return series, warnings


def _periods(table: Table, time: str, step: float, forecast: int, most: int) -> tuple[Floats, NDArray[np.int64]]:
    when = table.numbers(time)
    steps = (when - when.min()) / step
    count = round(steps.max()) + 1
    if count + forecast > most:
        problem = (
            f"makes {count + forecast:,} periods from {when.min():g} to {when.max():g}, and the limit is {most:,}; "
            + ("correct it, raise 'time_step' or lower 'forecast'" if forecast else "correct it or raise 'time_step'")
        )
        table.fail(time, int(np.argmax(np.abs(when - np.median(when)))), problem)
    problem = f"is not a whole number of steps of {step:g} after {when.min():g}; set 'time_step'"
    table.require(time, np.abs(steps - steps.round()) < 1e-3, problem)
    return _spaced(when.min(), step, count + forecast), steps.round().astype(np.int64)


def _spaced(start: float, step: float, count: int) -> NDArray[Any]:
    times = (start + step * np.arange(count)).round(9)
    return times.astype(np.int64) if (times == times.round()).all() else times

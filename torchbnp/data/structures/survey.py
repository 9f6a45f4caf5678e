"""Repeated cross-sections: rows of mixed columns, each from one of a run of evenly spaced periods."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.settings import DateUnit
from torchbnp.data.reading.table import Table
from torchbnp.data.reading.times.coded_times import coded_dates
from torchbnp.data.reading.times.dates import (
    WITHIN_DAYS,
    holds_dates,
    natural_unit,
    period_labels,
    period_numbers,
    read_dates,
    unit_within_days,
    with_time_of_day,
)
from torchbnp.data.reading.times.spacing import SLACK, common_step, spaced_unit
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Mask, Records, read_records

MOST_PERIODS, LONGEST_SERIES = 500, 200_000
NO_HAUL = -1


@dataclass(frozen=True)
class Survey(Records):
    time: str  # empty if there is no such column, and then there is one period
    times: NDArray[Any]  # every period's label, the empty ones and forecasts included
    period: NDArray[np.int64]  # (row,)
    unit: DateUnit | None = None  # of the time step, if the times were dates
    haul: NDArray[np.int64] | None = None  # (row,): the number of its sampling unit, or NO_HAUL
    weight: Floats | None = None  # (row,): how much of the catch it stands for

    @property
    def answered(self) -> Mask:
        """The rows that have the response, which is the last column."""
        return np.asarray(~np.isnan(self.recorded[:, -1]))

    @property
    def weights(self) -> Floats:
        return np.ones(len(self)) if self.weight is None else self.weight

    def units(self) -> NDArray[np.int64]:
        """The hauls, numbered from 0 without gaps. A row that has none is a haul of its own."""
        haul = np.full(len(self), NO_HAUL) if self.haul is None else self.haul
        numbers = np.where(haul == NO_HAUL, haul.max() + 1 + np.arange(len(self)), haul)
        return np.unique(numbers, return_inverse=True)[1]

    def select(self, rows: Mask | NDArray[np.int64]) -> Self:
        sampling = {name: values[rows] for name, values in self._sampling().items()}
        return replace(super().select(rows), period=self.period[rows], **sampling)

    def made_up(self, period: int, recorded: Floats) -> Self:
        """Rows of one period with these values, in no haul."""
        rows = Records(self.columns, recorded, np.zeros(recorded.shape, np.int8), np.arange(len(recorded)))
        return replace(self, period=np.full(len(recorded), period), haul=None, weight=None, **vars(rows))

    def _sampling(self) -> dict[str, Any]:
        return {name: values for name in ("haul", "weight") if (values := getattr(self, name)) is not None}

    def groups(self) -> list[tuple[dict[str, Any], Mask]]:
        return [({"time": time}, self.period == period) for period, time in enumerate(self.times)]

    def later(self, step: float | None, count: int) -> NDArray[Any]:
        """The times of the periods after the last, by default as far apart as the others."""
        numbers = self.numbers(self.times)
        step = step or np.ptp(numbers) / max(1, len(numbers) - 1) or 1.0
        return period_labels(_spaced(numbers[-1] + step, step, count), self.unit)

    def numbers(self, labels: NDArray[Any]) -> NDArray[Any]:
        return period_numbers(labels, self.unit) if self.unit and self.unit != "year" else labels

    def rows_between(self, start: float | str, stop: float | str) -> Mask:
        """Ends included. Among dates, a year or a month stands for the whole of it."""
        when = self.times[self.period]
        if self.unit in (None, "year"):
            if isinstance(start, str):
                raise InputError(f"{start} is a date, but column '{self.time}' is not read by month or day")
            return (when >= start) & (when <= stop)
        first, last = (end if isinstance(end, str) else _with_hyphens(end) for end in (start, stop))
        return (when.astype(str) >= first[: len(when[0])]) & (when.astype(f"U{len(last)}") <= last)

    def read_times(self, table: Table) -> Floats:
        """Other rows' times, as `numbers`."""
        if holds_dates(table, self.time):
            dates = read_dates(table, self.time, unit := self.unit or "year")
            return period_numbers(with_time_of_day(table, self.time, dates) if unit in WITHIN_DAYS else dates, unit)
        when = table.numbers(self.time)
        if self.unit in ("month", "day") and (when > 9999).all():  # as in 201003
            dates = pd.to_datetime([_with_hyphens(each) for each in when], format="ISO8601", errors="coerce")
            return period_numbers(dates, self.unit)
        return when

    def frame(self) -> pd.DataFrame:
        frame = super().frame()
        if self.time:
            frame.insert(0, self.time, self.times[self.period])
        return frame

    def read_like(self, table: Table) -> "Survey":
        """Other rows, on the same periods and scales. A column that the table lacks is missing throughout."""
        records = super().read_like(table)
        unsampled = replace(self, period=np.zeros(len(records), int), haul=None, weight=None, **vars(records))
        if not self.time:
            return unsampled
        gaps = np.abs(self.read_times(table)[:, None] - self.numbers(self.times))
        problem = f"is not a fitted period ({self.times[0]} to {self.times[-1]}); 'forecast' adds later ones"
        table.require(self.time, np.isclose(gaps.min(1), 0), problem)
        return replace(unsampled, period=gaps.argmin(1))

    def to_dataset(self) -> xr.Dataset:
        dataset = super().to_dataset().assign(period=("row", self.period)).assign_coords(time=self.times)
        dataset = dataset.assign({name: ("row", values) for name, values in self._sampling().items()})
        return dataset.assign_attrs(dates=self.unit) if self.unit else dataset

    @classmethod
    def from_groups(cls, groups: Mapping[str, xr.Dataset], settings: Any) -> "Survey":
        dataset = groups["observed_data"]
        return Survey(
            **vars(Records.from_groups(groups, settings)),
            time=settings.time or "",
            times=dataset["time"].to_numpy(),
            period=dataset["period"].to_numpy(),
            unit=dataset.attrs.get("dates"),
            haul=dataset["haul"].to_numpy() if "haul" in dataset else None,
            weight=dataset["weight"].to_numpy() if "weight" in dataset else None,
        )


def read_survey(
    table: Table, time: str, declared: Mapping[str, ColumnType], step: float | None, forecast: int,
    most: int | None = None,
) -> tuple[Survey, list[str]]:  # fmt: skip
    """Read the declared columns, and return any warnings. Only a row with no time is left out.

    `most` periods are allowed in a series, whose dates label its periods. A survey's dates are pooled by year.
    With no `step`, the times' spacing gives it.
    """
    table.require_columns([time, *declared])
    when, unit = _read_times(table, time, None if most else "year", step is None)
    dated = ~np.isnan(when)
    if not dated.any():
        raise InputError(f"{table.source}: column '{time}' has no values")
    if unit and step and step % 1:
        raise InputError(f"column '{time}' holds dates, so time_step should be a whole number of {unit}s")
    table.drop(~dated, f"no value in column '{time}'")
    table = table.select(dated)
    times, period = _periods(table, time, when[dated], step, forecast, most or MOST_PERIODS)
    records, warnings = read_records(table, declared)
    return Survey(**vars(records), time=time, times=period_labels(times, unit), period=period, unit=unit), warnings


def read_without_time(table: Table, declared: Mapping[str, ColumnType]) -> tuple[Survey, list[str]]:
    """All the rows as one period, numbered 1."""
    records, warnings = read_records(table, declared)
    return Survey(**vars(records), time="", times=np.array([1]), period=np.zeros(len(records), int)), warnings


def read_series(
    table: Table, time: str, declared: Mapping[str, ColumnType], step: float | None
) -> tuple[Survey, list[str]]:
    """A survey with at most one row in each period."""
    table.require_columns([time, *declared])
    # A mistyped time is told from a long series by the gap that it leaves.
    series, warnings = read_survey(
        table, time, declared, step, 0, min(LONGEST_SERIES, max(1000, 20 * len(table.frame)))
    )
    if len(repeated := series.times[np.bincount(series.period) > 1]):
        listed = ", ".join(map(str, repeated[:20])) + (f" and {len(repeated) - 20} more" if len(repeated) > 20 else "")
        raise InputError(f"{table.source}: column '{time}' has duplicate times: {listed}; keep one row for each")
    if len(series) < len(series.times) / 2:
        warnings.append(
            f"Column '{time}' makes {len(series.times):,} periods, of which only {len(series):,} have a row. The "
            "others are gaps. If the periods should be longer, set data.dates or put the times on an even grid."
        )
    return series, warnings


def _read_times(table: Table, time: str, default: DateUnit | None, by_spacing: bool) -> tuple[Floats, DateUnit | None]:
    unit = table.reading.dates or default
    if holds_dates(table, time):
        dates = read_dates(table, time, unit)
        if unit is None or unit in WITHIN_DAYS:
            instants = with_time_of_day(table, time, dates)
            if unit := unit or unit_within_days(instants):
                return period_numbers(instants, unit), unit
    elif coded := coded_dates(table, time, when := table.numbers(time)):
        dates, unit = coded[0], table.reading.dates or ("month" if coded[1] == "month" else default)
        table.findings.warn(
            f"Column '{time}' is read as dates, from {np.nanmin(dates).astype(f'datetime64[{coded[1][0].upper()}]')}. "
            f"If it holds plain numbers, set data.genuine to [{time}]."
        )
    else:
        table.refuse_codes(time, when)
        return when, None
    pools = len(np.unique(dates)) > len(np.unique(dates.astype("datetime64[Y]")))
    if unit == "year" and not table.reading.dates and pools:
        table.findings.warn(f"The dates in column '{time}' are pooled by year. data.dates sets the period.")
    unit = unit or (spaced_unit(dates, natural_unit(dates)) if by_spacing else natural_unit(dates))
    return period_numbers(dates, unit), unit


def _with_hyphens(number: float) -> str:
    digits = f"{number:.0f}"
    return "-".join(filter(None, [digits[:4], digits[4:6], digits[6:]]))


def _periods(
    table: Table, time: str, when: Floats, given: float | None, forecast: int, most: int
) -> tuple[Floats, NDArray[np.int64]]:
    step = given or common_step(when)
    steps = (when - when.min()) / step
    count = round(min(steps.max(), 1e18)) + 1
    first, last = table.cells(time).iloc[[when.argmin(), when.argmax()]]
    if count + forecast > most:
        problem = f"makes {count + forecast:,} periods from {first} to {last}, and the limit is {most:,}; " + (
            "correct it, raise 'time_step' or lower 'forecast'" if forecast else "correct it or raise 'time_step'"
        )
        table.fail(time, int(np.argmax(np.abs(when - np.median(when)))), problem)
    problem = f"is not a whole number of steps of {step:g} after {first}; set 'time_step'"
    table.require(time, np.abs(steps - steps.round()) < (1e-3 if given or step == 1 else SLACK), problem)
    return _spaced(when.min(), step, count + forecast), steps.round().astype(np.int64)


def _spaced(start: float, step: float, count: int) -> NDArray[Any]:
    times = (start + step * np.arange(count)).round(9)
    return times.astype(np.int64) if (times == times.round()).all() else times

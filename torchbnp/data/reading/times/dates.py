"""Dates in a time column, and the labels of the periods that they fall in."""

import calendar
import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.reading.cells.numerals import NUMERAL
from torchbnp.data.reading.settings import DateUnit
from torchbnp.data.reading.table import Table
from torchbnp.data.reading.times.coded_times import coded_dates

Dates = NDArray[np.datetime64]

DAYS_PER_YEAR, SECONDS_PER_DAY = 365.2425, 86_400
WITHIN_DAYS = ("hour", "minute")
_TYPES = {
    "year": "datetime64[Y]",
    "month": "datetime64[M]",
    "day": "datetime64[D]",
    "hour": "datetime64[h]",
    "minute": "datetime64[m]",
}
_MONTHS = {name: number for number, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
_DATE = (
    r"^(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,4}|[a-z]{3,9})(?:[-/., ]+(\d{1,4}))?"
    r"(?:[t ]+\d{1,2}:\d\d[\d:.]* ?(?:[ap]m|z|utc|[-+][\d:]+)?)?$"
)
_CLOCK = (
    r"\d(?:[t ]+|(?<=[a-z]{3}\d{4}):)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d*)?))? ?"
    r"(?:(?P<half>[ap])m|z|utc|(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?$"
)


def holds_dates(table: Table, name: str) -> bool:
    cells = table.cells(name).dropna()
    if pd.api.types.is_numeric_dtype(cells):
        return False
    cells = cells.iloc[:: 1 + len(cells) // 1000]
    cells = cells.astype(object).map(_spelled_out).astype("string")
    dotted = cells.str.fullmatch(r"\d{1,4}\.\d{1,2}\.\d{1,4}")
    return len(cells) > 0 and bool((dotted | (cells.str.match(_DATE) & ~cells.str.fullmatch(NUMERAL))).mean() > 0.5)


def read_dates(table: Table, name: str, unit: DateUnit | None = None) -> Dates:
    """Days, with NaT where missing. If only the year is wanted, the order of day and month does not matter."""
    codes, distinct = pd.factorize(table.cells(name).str.lower())
    parts = pd.Series(map(_spelled_out, distinct), dtype=object).str.extract(_DATE).to_numpy(object).tolist()
    readings = [
        np.array([*(_date(day_first, *each) for each in parts), None], "datetime64[D]")[codes]
        for day_first in (True, False)
    ]
    valid = [~np.isnat(dates) | (codes < 0) for dates in readings]
    problem = "is not a date with a four-digit year, such as 2010-03-31"
    table.require(name, valid[0] | valid[1], problem)
    day_first = table.reading.day_first
    if day_first is None:
        if valid[0].all() and valid[1].all():
            first, second = (dates.astype(_TYPES[unit or "day"]) for dates in readings)
            doubt = "could have its day or its month first; set data.day_first to true or false"
            table.require(name, (first == second) | (codes < 0), doubt)
        day_first = bool(valid[0].sum() >= valid[1].sum())
    order = f"is not a date with its {'day' if day_first else 'month'} first; correct it, or set data.day_first"
    table.require(name, valid[not day_first], order)
    return readings[not day_first]


def with_time_of_day(table: Table, name: str, days: Dates) -> Dates:
    """Seconds, by the clock as written. Where the offsets from UTC differ, as across summer time, they are in UTC."""
    codes, distinct = pd.factorize(table.cells(name).str.lower())
    clock = pd.Series(distinct, dtype=object).str.extract(_CLOCK)
    numbers = clock.drop(columns=["half", "sign"]).astype(float).fillna(0)
    hour = numbers["hour"].where(clock["half"].isna(), numbers["hour"] % 12 + 12 * clock["half"].eq("p"))
    seconds = 3600 * hour + 60 * numbers["minute"] + numbers["second"].round()
    is_valid = (seconds <= SECONDS_PER_DAY) & (numbers["minute"] < 60)
    table.require(name, np.append(is_valid, True)[codes], "is not a time of day")
    offset = (3600 * numbers["zone_hour"] + 60 * numbers["zone_minute"]) * np.where(clock["sign"].eq("-"), -1, 1)
    if offset.nunique() > 1:
        seconds -= offset
    return days + np.append(seconds, 0).astype("timedelta64[s]")[codes]


def read_days(table: Table, name: str) -> NDArray[np.float64]:
    """Days from 1970, with the time of day as a fraction."""
    instants = with_time_of_day(table, name, read_dates(table, name))
    return (instants - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def unit_within_days(instants: Dates) -> DateUnit | None:
    """For a series with several times on most days. A few such days are likelier to be duplicates."""
    distinct = np.unique(instants[~np.isnat(instants)])
    if len(distinct) < 1.5 * len(np.unique(distinct.astype(_TYPES["day"]))):
        return None
    hours = distinct.astype(_TYPES["hour"])
    return "hour" if (hours == distinct.astype(_TYPES["minute"])).all() else "minute"


def natural_unit(dates: Dates) -> DateUnit:
    """The longest period for which the dates are plain labels, such as the first or last of each month."""
    days = pd.DatetimeIndex(dates[~np.isnat(dates)])
    if days.day.nunique() > 1 and not days.is_month_end.all():
        return "day"
    return "month" if days.month.nunique() > 1 else "year"


def period_numbers(dates: Any, unit: DateUnit) -> NDArray[np.float64]:
    """Years as themselves; shorter periods counted from 1970."""
    periods = np.asarray(dates).astype("datetime64[s]").astype(_TYPES[unit])
    return np.where(np.isnat(periods), np.nan, periods.astype(np.int64) + 1970 * (unit == "year"))


def period_labels(numbers: NDArray[Any], unit: DateUnit | None) -> NDArray[Any]:
    """Periods shorter than a year as ISO text, which sorts in order."""
    if unit is None or unit == "year":
        return numbers
    return np.datetime_as_string(numbers.astype(_TYPES[unit]), "m" if unit in WITHIN_DAYS else None)


def with_dates_as_years(table: Table, name: str | None) -> Table:
    """For a model whose time is continuous."""
    if not name:
        return table
    if holds_dates(table, name):
        days = read_days(table, name)
    elif coded := coded_dates(table, name, table.numbers(name)):
        days = period_numbers(coded[0], "day")
    else:
        return table
    frame, column = table.frame.copy(deep=False), table.column(name).name
    frame[column] = 1970 + days / DAYS_PER_YEAR
    return table.with_frame(frame)


def _spelled_out(text: str) -> str:
    """A quarter as its first month, a week as its first day, 2010M03 and 04JAN2010 with hyphens, and no weekday."""
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", "", text.lower())
    text = re.sub(r"^(\d\d?)([a-z]{3})(\d{4})(:[\d:.]+)?$", r"\1-\2-\3", text)
    if week := re.fullmatch(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?", text):
        with suppress(ValueError):
            return datetime.date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)).isoformat()
    if found := re.fullmatch(r"(\d{4})[-:/ ]*q([1-4])", text) or re.fullmatch(r"(?=q.[-:/ ]*(\d{4})$)q([1-4]).*", text):
        return f"{found[1]}-{3 * int(found[2]) - 2:02}"
    return re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", re.sub(r"^(\d{4}) ?m(\d\d?)$", r"\1-\2", text))


def _date(day_first: bool, first: Any, second: Any, third: Any) -> str | None:
    if not isinstance(first, str):
        return None
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third if isinstance(third, str) else "1"
    elif not isinstance(third, str):
        year, month, day = second, first, "1"
    else:
        swapped = second.isalpha() or (day_first and first.isdigit())
        year, (month, day) = third, (second, first) if swapped else (first, second)
    number = int(month) if month.isdigit() else _MONTHS.get(month[:3], 0)
    if not (len(year) == 4 and year.isdigit() and int(year) and day.isdigit() and 1 <= number <= 12):
        return None
    return f"{year}-{number:02}-{int(day):02}" if 1 <= int(day) <= calendar.monthrange(int(year), number)[1] else None

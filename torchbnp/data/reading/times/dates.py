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

DAYS_PER_YEAR = 365.2425
_TYPES = {"year": "datetime64[Y]", "month": "datetime64[M]", "day": "datetime64[D]"}
_MONTHS = {name: number for number, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
_DATE = (
    r"^(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,4}|[a-z]{3,9})(?:[-/., ]+(\d{1,4}))?"
    r"(?:[t ]+\d{1,2}:\d\d[\d:.]* ?(?:[ap]m|z|utc|[-+][\d:]+)?)?$"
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


def natural_unit(dates: Dates) -> DateUnit:
    """The longest period for which the dates are plain labels, such as the first or last of each month."""
    days = pd.DatetimeIndex(dates[~np.isnat(dates)])
    if days.day.nunique() > 1 and not days.is_month_end.all():
        return "day"
    return "month" if days.month.nunique() > 1 else "year"


def period_numbers(dates: Any, unit: DateUnit) -> NDArray[np.float64]:
    """Years as themselves; months and days counted from 1970."""
    periods = np.asarray(dates).astype("datetime64[D]").astype(_TYPES[unit])
    return np.where(np.isnat(periods), np.nan, periods.astype(np.int64) + 1970 * (unit == "year"))


def period_labels(numbers: NDArray[Any], unit: DateUnit | None) -> NDArray[Any]:
    """Months and days as ISO text, which sorts in order."""
    return numbers if unit in (None, "year") else np.datetime_as_string(numbers.astype(_TYPES[str(unit)]))


def with_dates_as_years(table: Table, name: str | None) -> Table:
    """For a model whose time is continuous."""
    if not name:
        return table
    if holds_dates(table, name):
        dates = read_dates(table, name)
    elif coded := coded_dates(table, name, table.numbers(name)):
        dates = coded[0]
    else:
        return table
    frame, column = table.frame.copy(deep=False), table.column(name).name
    frame[column] = 1970 + period_numbers(dates, "day") / DAYS_PER_YEAR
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

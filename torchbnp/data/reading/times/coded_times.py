"""Times written as one number, such as 201003 or 20100331. As numbers they would jump at the end of each year."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.reading.settings import DateUnit
from torchbnp.data.reading.table import Table

FIRST_YEAR, LAST_YEAR = 1500, 2200
# What the year is multiplied by, and the most parts that it then has: 20104, 2010.4, 2010.12, 201053 and 2010366.
_OTHER_CODES = ((10, 4, 1), (10, 4, 10), (100, 53, 100), (100, 53, 1), (1000, 366, 1))


def coded_dates(table: Table, name: str, values: NDArray[np.float64]) -> tuple[NDArray[np.datetime64], DateUnit] | None:
    """The dates and their unit, if these numbers are such. Other codes for a part of a year are refused."""
    distinct = np.unique(values[~np.isnan(values)])
    if table.is_genuine(name) or len(distinct) < 3:
        return None
    layouts: tuple[tuple[DateUnit, str, int], ...] = (("month", "%Y%m", 100), ("day", "%Y%m%d", 10_000))
    for unit, layout, factor in layouts:
        if (distinct % 1 == 0).all() and _are_years(distinct // factor) and np.ptp(distinct // 100) > 0:
            dates = pd.to_datetime(distinct.astype(np.int64).astype(str), format=layout, errors="coerce")
            if dates.notna().all():
                return np.append(dates.to_numpy("datetime64[D]"), np.datetime64("NaT"))[
                    distinct.searchsorted(values)
                ], unit
    for factor, most, stretch in _OTHER_CODES:
        whole = (distinct * stretch).round()
        years, parts = np.divmod(whole, factor)
        fits = np.allclose(whole, distinct * stretch, rtol=0, atol=1e-6) and _are_years(years) and np.ptp(years) > 0
        if fits and 1 <= parts.min() < parts.max() <= most and np.diff(whole).min() == 1:
            problem = (
                "looks like a year followed by its quarter, month, week or day, which would leave a gap after each "
                f"year. Write the times as dates, such as 2010-03-31, 2010-03 or 2010Q1; or if they are plain numbers, "
                f"set data.genuine to [{name}]"
            )
            table.fail(name, int(np.nanargmin(values)), problem)
    return None


def _are_years(years: NDArray[np.float64]) -> bool:
    return bool(years.min() >= FIRST_YEAR and years.max() <= LAST_YEAR)

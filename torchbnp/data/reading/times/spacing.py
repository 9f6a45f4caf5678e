"""The period that a series' times show by their spacing."""

import numpy as np
from numpy.typing import NDArray

from torchbnp.data.reading.settings import DateUnit
from torchbnp.data.reading.times.dates import Dates, period_numbers

SLACK = 0.1  # of a step, since months as decimal years are often given to two places


def common_step(times: NDArray[np.float64]) -> float:
    """The longest step that puts every time on a grid, or 1 if there is none."""
    distinct = np.unique(times[~np.isnan(times)])
    gaps = np.diff(distinct)
    if not len(gaps) or np.abs(distinct).max() > 2**53:
        return 1.0
    if np.abs(gaps - gaps.round()).max() < 1e-6 and gaps.min() > 0.5:
        return float(np.gcd.reduce(gaps.round().astype(np.int64)))
    step = np.ptp(distinct) / np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum()
    step = 1 / round(1 / step) if step < 1 and abs(step * round(1 / step) - 1) * len(gaps) < SLACK else step
    places = (distinct - distinct[0]) / step
    return float(f"{step:.12g}") if np.abs(places - places.round()).max() < SLACK else 1.0


def spaced_unit(dates: Dates, unit: DateUnit) -> DateUnit:
    """Months or years, for dates such as each month's last working day, which would leave most days empty."""
    for longer in ("month", "year"):
        finer, coarser = (np.unique(period_numbers(dates[~np.isnat(dates)], each)) for each in (unit, longer))
        if len(finer) == len(coarser) > 2 and _filled(finer) < 0.2 and _filled(coarser) >= 0.5:
            unit = longer
    return unit


def _filled(distinct: NDArray[np.float64]) -> float:
    return len(distinct) / (1 + np.ptp(distinct) / common_step(distinct))

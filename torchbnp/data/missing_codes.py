"""Telling a code for a missing value from a measurement."""

import numpy as np
from numpy.typing import NDArray

# Few measurements take the first exactly, so they stop a run. The second are often real, so they draw a warning.
LIKELY = (-9, -99, -999, -9999, -99999, -999999, -9.99, -99.9, -99.99, -999.9, -999.99, 999, 9999, 99999, 999999, 999.9)
POSSIBLE = (-1, -2, -7, -8, -77, -88, -98, -888, 9, 88, 98, 99, 99.9, 99.99, 888, 998)


def suspect_codes(values: NDArray[np.float64]) -> list[float]:
    """The usual codes that stand well apart from all other values, or are negative where none of those is."""
    distinct = np.unique(values[~np.isnan(values)])
    candidates = distinct[np.isin(distinct, LIKELY + POSSIBLE)]
    rest = np.setdiff1d(distinct, candidates)
    if len(rest) < 2:
        return []
    gaps, found = np.diff(rest), []
    for code in candidates.tolist():
        apart = max(rest[0] - code, code - rest[-1])
        far = apart > max(np.ptp(rest) * (0.5 if code in LIKELY else 1), 3 * gaps.max())
        if far or (code < 0 <= rest[0] and apart > 3 * np.median(gaps)):
            found.append(code)
    return found

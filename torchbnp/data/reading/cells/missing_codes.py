"""Telling a code for a missing value from a measurement."""

import numpy as np
from numpy.typing import NDArray

# Few measurements take the first exactly, so they stop a run. The second are often real, so they draw a warning.
LIKELY = (-9, -99, -999, -9999, -99999, -999999, -9.99, -99.9, -99.99, -999.9, -999.99, 999, 9999, 99999, 999999, 999.9)
POSSIBLE = (-1, -2, -7, -8, -77, -88, -98, -888, 9, 88, 98, 99, 99.9, 99.99, 888, 998)
ON_SHORT_SCALES = (7, 8, 77, 97, *POSSIBLE)
LONGEST_SCALE = 11
WORDS = {
    "?", "??", "-", "--", "–", "—", "unknown", "unk", "missing", "not known", "not recorded", "not available",
    "no answer", "refused", "don't know", "dont know", "dk", "n.a.", "n.d.", "<na>", "#null!", "#value!", "#ref!",
}  # fmt: skip


def suspect_codes(values: NDArray[np.float64], are_levels: bool = False) -> list[float]:
    distinct = np.unique(values[~np.isnan(values)])
    return sorted({*_far_apart(distinct), *_beyond_a_scale(distinct, 2 if are_levels else 3)})


def _beyond_a_scale(distinct: NDArray[np.float64], least_gap: int) -> list[float]:
    """The usual codes, if they are all that lies outside a short run of whole numbers such as 1 to 5."""
    if len(distinct) > LONGEST_SCALE + len(LIKELY + ON_SHORT_SCALES):
        return []
    scale = max(np.split(distinct, np.flatnonzero(np.diff(distinct) != 1) + 1), key=len)
    others = np.setdiff1d(distinct, scale)
    if not least_gap <= len(scale) <= LONGEST_SCALE or not np.isin(others, LIKELY + ON_SHORT_SCALES).all():
        return []
    return others.tolist() if (np.maximum(scale[0] - others, others - scale[-1]) >= least_gap).all() else []


def _far_apart(distinct: NDArray[np.float64]) -> list[float]:
    """The usual codes that stand well apart from all other values, or are negative where none of those is."""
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

"""Telling rounded values from exact ones. A mixture's components can collapse onto ties that are taken as exact."""

from typing import Literal

import numpy as np
import scipy  # its slow submodules load on first use
from numpy.typing import NDArray

FEWEST_TIED = 5
COARSE_GRID = 0.02  # sds
NEIGHBOURS, CHANCE = 5, 1e-3  # distinct values on each side of a heap, and how often chance alone may make one


def rounding_step(values: NDArray[np.float64], rule: Literal["grid", "heavy"] | None) -> float | None:
    """The usual gap between distinct values, if they are to be taken as rounded."""
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() < FEWEST_TIED:
        return None
    if np.abs(distinct).max() < 1e6 and np.array_equal(distinct, distinct.astype(np.float32)):
        distinct = distinct.astype(np.float32).astype(str).astype(float)  # single precision, as it was typed
    gap = np.quantile(np.diff(distinct), 0.5, method="lower") if len(distinct) > 1 else np.abs(distinct[0]) or 1.0
    heavy = counts.max() >= 0.1 * len(values) or len(distinct) <= 50
    if heavy or (rule != "heavy" and (_is_coarse_grid(distinct, gap, np.std(values)) or _are_heaped(counts))):
        return float(f"{max(gap, 1e-3 * np.std(values)):.6g}")
    return None


def _is_coarse_grid(distinct: NDArray[np.float64], gap: float, sd: np.floating) -> bool:
    """Copies of exact values are ties too, but their smallest gaps are far below the usual one."""
    return bool(COARSE_GRID * sd <= gap <= 4 * np.quantile(np.diff(distinct), 0.05))


def _are_heaped(counts: NDArray[np.int64]) -> bool:
    """Whether some value is far more frequent than those beside it, as round numbers are when people report them."""
    window = np.r_[np.ones(NEIGHBOURS), 0, np.ones(NEIGHBOURS)]
    nearby = np.convolve(counts, window, "same") / np.convolve(np.ones(len(counts)), window, "same")
    return bool(((counts >= FEWEST_TIED) & (scipy.special.pdtrc(counts - 1, nearby) < CHANCE / len(counts))).any())

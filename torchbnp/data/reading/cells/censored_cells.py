"""Cells that say that they are censored, as laboratories write them: <0.5, >200 or <LOD."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_SIGNS = {-1: r"(?:<=?|≤)\s*", 1: r"(?:>=?|≥)\s*"}
_LIMIT = r"(?:[lu]?lo[dq]|[lm]?dl|[lu]lq|rl)"
_WORDS = {-1: rf"{_SIGNS[-1]}{_LIMIT}|n\.?d\.?|bdl|blq|bql|not detected", 1: rf"{_SIGNS[1]}{_LIMIT}|alq"}


def split_marks(cells: pd.Series, censoring: Mapping[int, float | str]) -> tuple[pd.Series, NDArray[np.int8]]:
    """The cells without the marks of the sides that are censored, and each one's side, or 0.

    Where the column has a limit, a cell that only refers to it becomes NA.
    """
    marks = np.zeros(len(cells), np.int8)
    for side, rule in {} if pd.api.types.is_numeric_dtype(cells) else censoring.items():
        worded = cells.str.fullmatch(_WORDS[side], case=False, na=False).to_numpy(bool) & (not isinstance(rule, str))
        signed = cells.str.match(rf"{_SIGNS[side]}[-+−.,]*[0-9]", na=False).to_numpy(bool)
        marks[worded | signed] = side
        cells = cells.mask(worded).where(~signed, cells.str.replace(f"^{_SIGNS[side]}", "", regex=True))
    return cells, marks

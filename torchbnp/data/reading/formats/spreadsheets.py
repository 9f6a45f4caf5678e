"""Writing tables that are safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"(?![-+]?\d*\.?\d+([eE][-+]?\d+)?\Z)(\s*[-+=@]|[\t\r])")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that would be evaluated gets an apostrophe in front, by which spreadsheets keep it as text."""
    safe = table.copy(deep=False)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        if risky := {cell: _inert(cell) for cell in table[name].dropna().unique() if _inert(cell) is not cell}:
            safe[name] = table[name].astype(object).replace(risky)
    safe.rename(columns=_inert).to_csv(path, index=False, float_format="%.10g")


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

"""Rows that summarise the others. A label alone does not tell them, since "total" can be a level and Max a name."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.reading.column_types import Code, code_key
from torchbnp.data.reading.numerals import parse_numbers
from torchbnp.data.reading.table import MISSING, Table

_CENTRAL = (
    "totals?|totale?|totaal|totalt|sum|summe|summa|suma|somme|gesamt|insgesamt|gesamtergebnis|итого|всего|合計|合计|"
    "mean|average|avg|mittelwert|moyenne|media|média|promedio|gemiddelde|среднее|平均"
)
_OTHERS = (
    r"median|s\.?d\.?|st?d?\.? ?dev\w*(?:\.[sp])?|std|standard (?:deviation|error)|s\.?e\.?m?|std\.? ?err\w*|"
    "var|variance|cv|min|minimum|max|maximum|range|n|count|all|overall|25%|50%|75%"
)
CENTRAL_LABEL = rf"(?i)(?:.{{1,30}}[ _-]|sub)?(?:{_CENTRAL})(?:[ :(].{{0,30}})?"
LABEL = rf"{CENTRAL_LABEL}|(?:{_OTHERS})[.:]?(?: ?\(.{{0,20}}\))?"

LAST_ROWS, FIRST_COLUMNS, MOST_COMPARED = 60, 3, 30  # labels are looked for in those rows, and in those columns
MOST_SUBTOTALS = 2000
USUALLY = 0.9


def without_summary_rows(table: Table, levels: Iterable[Code]) -> Table:
    """A row of one of the `levels` that the user has named is data."""
    frame, declared = table.frame, set(map(code_key, levels))
    if len(frame) < 3:
        return table
    labels = {row: found for row, found in _labels(frame).items() if code_key(found[1]) not in declared}
    summaries = _Rows(frame, labels).summaries()
    last = labels.get(len(frame) - 1)
    if last and not summaries and re.fullmatch(CENTRAL_LABEL, last[1]) and list(labels.values()).count(last) == 1:
        table.findings.warn(
            f"The last {table.row_word}, {_quoted(frame, -1)}, is fitted as data, since its values are not those of a "
            "summary. Delete it if it is one."
        )
    if not summaries:
        return table
    quoted = "; ".join(f"{table.row_word} {frame.index[row]}, {_quoted(frame, row)}" for row in summaries[:6])
    more = "; …" if len(summaries) > 6 else ""
    table.findings.warn(f"{len(summaries)} {table.row_word}(s) were taken as summaries, not data: {quoted}{more}.")
    if summaries[0] == len(frame) - len(summaries):
        table.findings.skip("summary rows", len(summaries))
        return replace(table, frame=frame.iloc[: summaries[0]])
    marked = np.isin(np.arange(len(frame)), summaries)
    table.drop(marked, "a summary of other rows", warn=False)
    return table.select(~marked)


class _Rows:
    def __init__(self, frame: pd.DataFrame, labels: dict[int, tuple[int, str]]) -> None:
        self._frame, self._labels = frame, labels
        self._numbers: dict[tuple[int, str], NDArray[np.float64]] = {}
        sample = frame.iloc[:: 1 + len(frame) // 500]
        sample = sample.iloc[[row not in labels for row in range(0, len(frame), 1 + len(frame) // 500)]]
        self._always_filled = [j for j in range(frame.shape[1]) if _filled(sample.iloc[:-1, j]).mean() >= USUALLY]
        self._numeric = [j for j in range(frame.shape[1]) if _is_numeric(sample.iloc[:-1, j])]

    def summaries(self) -> list[int]:
        closing = self._closing()
        inner = [row for row in sorted(self._labels) if row not in closing]
        return sorted({*closing, *self._subtotals(inner if len(inner) <= MOST_SUBTOTALS else [], closing)})

    def _closing(self) -> list[int]:
        """The last rows, as far up as they are labelled or sparse, once one of them has shown itself a summary."""
        count, start = len(self._frame), len(self._frame)
        while start > max(2, count - LAST_ROWS) and (start - 1 in self._labels or self._is_sparse(start - 1)):
            start -= 1
        above = np.setdiff1d(np.arange(start), [row for row in self._labels if self._is_sparse(row)])
        once = [row for row in range(start, count) if self._is_only(row)]
        shown = [
            row
            for row in range(start, count)
            if (row in once and self._is_sparse(row))
            or ((row in once or row not in self._labels) and self._summarises(row, above))
        ]
        return sorted({*shown, *once}) if shown else []

    def _subtotals(self, rows: list[int], closing: list[int]) -> list[int]:
        """Labels that always stand on the total or mean of the rows since the last, or at the top, of all the rows."""
        rows = [row for row in rows if re.fullmatch(CENTRAL_LABEL, self._labels[row][1])]
        data, verdicts = np.setdiff1d(np.arange(len(self._frame)), [*rows, *closing]), dict[Any, dict[int, bool]]()
        for previous, row in zip([-1, *rows], rows, strict=False):
            own = verdicts.setdefault(self._labels[row], {})
            block = data[slice(*np.searchsorted(data, [previous, row]))]
            own[row] = all(own.values()) and any(self._summarises(row, each) for each in (block, data))
        return [row for own in verdicts.values() if all(own.values()) for row in own]

    def _is_only(self, row: int) -> bool:
        return row in self._labels and list(self._labels.values()).count(self._labels[row]) == 1

    def _is_sparse(self, row: int) -> bool:
        """Whether it lacks a label that the others have, or has a word where they have a number."""
        if row in self._labels and self._labels[row][0] in self._numeric:
            return True
        blank = [j for j in self._always_filled if not _filled(self._frame.iloc[[row], j]).any()]
        is_central = row in self._labels and re.fullmatch(CENTRAL_LABEL, self._labels[row][1])
        return any(is_central or j == 0 or j not in self._numeric for j in blank)

    def _summarises(self, row: int, rows: NDArray[np.int64]) -> bool:
        """Whether half of its numbers are one statistic of those rows, to the digits shown.

        With no label, only sums and closely given means are evidence enough.
        """
        label, matches = self._labels.get(row, (0, "total"))[1], []
        for j in self._numeric[:MOST_COMPARED]:
            text = str(self._frame.iat[row, j]).strip()
            mark = "," if re.search(r",\d{1,2}$|,\d{4,}$|\.\d{3},", text) else "."
            if (j, mark) not in self._numbers:
                self._numbers[j, mark] = _numbers(self._frame.iloc[:, j], mark)
            value, others = self._numbers[j, mark][row], self._numbers[j, mark][rows]
            others = others[np.isfinite(others)]
            if not np.isfinite(value) or len(others) < 2 or np.ptp(others) == 0:
                continue
            slack = 0.51 * 10.0 ** -len(text.partition(mark)[2].rstrip("0")) + 1e-9 * abs(value)
            if re.fullmatch(CENTRAL_LABEL, label):
                is_sum = abs(value - others.sum()) <= slack + 1e-3 * abs(value) and value > others.max()
                is_mean = abs(value - others.mean()) <= slack and (row in self._labels or slack < others.std() / 100)
                matches.append([is_sum, is_mean])
            else:
                matches.append(np.abs(value - np.array(_statistics(others))) <= slack)
        return bool(matches) and bool((np.mean(matches, 0) >= 0.5).any())


def _statistics(values: NDArray[np.float64]) -> list[float]:
    sd, count = values.std(ddof=1), len(values)
    spreads = [sd, sd**2, sd / count**0.5, values.std()]
    return [*spreads, count, values.sum(), values.mean(), *np.quantile(values, [0, 0.5, 1])]


def _labels(frame: pd.DataFrame) -> dict[int, tuple[int, str]]:
    """For each row that has a summary's label, its column and its text."""
    found: dict[int, tuple[int, str]] = {}
    for j in reversed(range(frame.shape[1])):
        column = frame.iloc[:, j]
        if not (pd.api.types.is_string_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype)):
            continue
        if j >= FIRST_COLUMNS and not _is_label(column.iloc[-LAST_ROWS:]).any():
            continue
        rows = np.flatnonzero(_is_label(column))
        found |= {int(row): (j, str(text).strip()) for row, text in zip(rows, column.iloc[rows], strict=True)}
    return found


def _is_label(cells: pd.Series) -> NDArray[np.bool_]:
    return cells.astype("string").str.strip().str.fullmatch(LABEL, na=False).to_numpy(bool)


def _filled(cells: pd.Series) -> NDArray[np.bool_]:
    text = cells.astype("string").str.strip().str.lower()
    return (text.notna() & ~text.isin(MISSING)).to_numpy(bool)


def _numbers(cells: pd.Series, mark: str) -> NDArray[np.float64]:
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    return parse_numbers(cells.astype("string").str.strip(), mark)


def _is_numeric(cells: pd.Series) -> bool:
    cells = cells[_filled(cells)]
    return len(cells) > 0 and max(np.isfinite(_numbers(cells, mark)).mean() for mark in ".,") >= USUALLY


def _quoted(frame: pd.DataFrame, row: int) -> str:
    cells = frame.iloc[row]
    return f"'{' '.join(map(str, cells[_filled(cells)])):.60}'"

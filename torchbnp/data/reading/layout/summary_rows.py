"""Rows that summarise the others. A label alone does not tell them, since "total" can be a level and Max a name."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.reading.cells.numerals import parse_numbers
from torchbnp.data.reading.column_types import Code, code_key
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
    labels = _labels(frame, declared)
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
        self._counts = Counter(labels.values())
        self._sampled = [row for row in range(0, len(frame), 1 + len(frame) // 500) if row not in labels][:-1]
        # Most tables have no summary, so a column is looked at only once a row raises the question.
        self._is_always_filled = cache(lambda j: _filled(frame.iloc[self._sampled, j]).mean() >= USUALLY)
        self._is_numeric = cache(lambda j: _is_numeric(frame.iloc[self._sampled, j]))

    @cached_property
    def _numeric(self) -> list[int]:
        return list(islice(filter(self._is_numeric, range(self._frame.shape[1])), MOST_COMPARED))

    def summaries(self) -> list[int]:
        closing = self._closing()
        inner = [row for row in sorted(self._labels) if row not in closing]
        return sorted({*closing, *self._subtotals(inner if len(inner) <= MOST_SUBTOTALS else [], closing)})

    def _closing(self) -> list[int]:
        """The last rows, as far up as they are labelled or sparse, once one of them has shown itself a summary."""
        count, start = len(self._frame), len(self._frame)
        while start > max(2, count - LAST_ROWS) and (start - 1 in self._labels or self._is_sparse(start - 1)):
            start -= 1
        if not any(self._is_only(row) or row not in self._labels for row in range(start, count)):
            return []
        rare = [row for row, label in self._labels.items() if self._counts[label] <= MOST_SUBTOTALS]
        above = np.setdiff1d(np.arange(start), self._sparse_among(rare), assume_unique=True)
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
        data, verdicts = np.delete(np.arange(len(self._frame)), [*rows, *closing]), dict[Any, dict[int, bool]]()
        for previous, row in zip([-1, *rows], rows, strict=False):
            own = verdicts.setdefault(self._labels[row], {})
            block = data[slice(*np.searchsorted(data, [previous, row]))]
            own[row] = all(own.values()) and any(self._summarises(row, each) for each in (block, data))
        return [row for own in verdicts.values() if all(own.values()) for row in own]

    def _is_only(self, row: int) -> bool:
        return row in self._labels and self._counts[self._labels[row]] == 1

    def _is_sparse(self, row: int) -> bool:
        return bool(self._sparse_among([row]))

    def _sparse_among(self, rows: list[int]) -> list[int]:
        """Those that lack a label that the others have, or have a word where they have a number."""
        cells = self._frame.iloc[rows].to_numpy(object)
        are_filled = _filled(pd.Series(cells.ravel())).reshape(cells.shape)

        def is_sparse(row: int, is_filled: NDArray[np.bool_]) -> bool:
            if row in self._labels and self._is_numeric(self._labels[row][0]):
                return True
            is_central = row in self._labels and re.fullmatch(CENTRAL_LABEL, self._labels[row][1])
            blank = filter(self._is_always_filled, np.flatnonzero(~is_filled).tolist())
            return any(is_central or j == 0 or not self._is_numeric(j) for j in blank)

        return [row for row, is_filled in zip(rows, are_filled, strict=True) if is_sparse(row, is_filled)]

    def _summarises(self, row: int, rows: NDArray[np.int64]) -> bool:
        """Whether half of its numbers are one statistic of those rows, to the digits shown.

        With no label, only sums and closely given means are evidence enough.
        """
        label, matches = self._labels.get(row, (0, "total"))[1], []
        for j in self._numeric:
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


def _labels(frame: pd.DataFrame, declared: set[float | str]) -> dict[int, tuple[int, str]]:
    """For each row that has a summary's label, its column and its text."""
    kinds = [pd.api.types.is_string_dtype(dtype) or isinstance(dtype, pd.CategoricalDtype) for dtype in frame.dtypes]
    textual = np.flatnonzero(kinds)
    last = frame.iloc[-LAST_ROWS:, textual].to_numpy(object)
    ends_in_label = _is_label(pd.Series(last.ravel())).reshape(last.shape).any(0)
    found: dict[int, tuple[int, str]] = {}
    for j in textual[(textual < FIRST_COLUMNS) | ends_in_label][::-1].tolist():
        codes, distinct = pd.factorize(frame.iloc[:, j])
        counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
        for code in np.flatnonzero(_is_label(pd.Series(distinct))):
            text = str(distinct[code]).strip()
            # Only totals and means come after each group. Any other word that is so common is a level, as N is of Y.
            if code_key(text) not in declared and (counts[code] <= LAST_ROWS or re.fullmatch(CENTRAL_LABEL, text)):
                found |= dict.fromkeys(np.flatnonzero(codes == code).tolist(), (j, text))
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

"""A user's table, with errors that say where a bad value stands."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.column_types import Code, code_key
from torchbnp.data.missing_codes import LIKELY, suspect_codes
from torchbnp.data.numerals import marks_shown, parse_numbers
from torchbnp.data.reading import Reading
from torchbnp.errors import InputError, suggestion

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "."}
SAMPLED_ROWS = 2000  # of the other columns, for their decimal mark


@dataclass
class Findings:
    """What reading has shown so far. A table shares it with every selection of its rows."""

    warnings: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)  # rows of data, by reason
    skipped: dict[str, int] = field(default_factory=dict)  # lines that hold no data, by kind
    filtered: dict[str, int] = field(default_factory=dict)  # rows that each condition of `where` left out

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def skip(self, kind: str, count: int) -> None:
        if count:
            self.skipped[kind] = count


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # a file's is indexed by the numbers of its lines or rows
    source: str = "DataFrame"
    simulated: bool = False
    row_word: str = "row"
    reading: Reading = field(default_factory=Reading)
    findings: Findings = field(default_factory=Findings)
    whole: "Table | None" = None  # what these rows were selected from
    selection: NDArray[np.int64] | None = None

    @property
    def rows_read(self) -> int:
        return len((self.whole or self).frame)

    @property
    def position(self) -> NDArray[np.int64]:
        """Where each row stood in the whole table, from 0."""
        return np.arange(len(self.frame)) if self.selection is None else self.selection

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"the data should be a pandas DataFrame, got {type(frame).__name__}")
        return cls(frame)

    def read_as(self, reading: Reading) -> "Table":
        for name in [*(reading.missing if isinstance(reading.missing, dict) else ()), *(reading.genuine or ())]:
            self.column(name)
        return replace(self, reading=reading)

    def select(self, rows: NDArray[np.bool_] | NDArray[np.int64]) -> "Table":
        return replace(self, frame=self.frame.iloc[rows], whole=self.whole or self, selection=self.position[rows])

    def at(self, positions: NDArray[np.int64]) -> "Table":
        """The rows that stood at these places in the whole table."""
        return (self.whole or self).select(positions)

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        return replace(self, frame=frame, whole=None, selection=None)

    def drop(self, rows: NDArray[np.bool_], reason: str, warn: bool = True) -> None:
        """Count rows that the caller leaves out."""
        rows = self._once_each(rows)
        if rows.any():
            self.findings.dropped[reason] = int(rows.sum())
        if rows.any() and warn:
            first = ", ".join(map(str, self.frame.index[rows][:5])) + (", …" if rows.sum() > 5 else "")
            self.findings.warn(f"{rows.sum():,} row(s) were left out: {reason} ({self.row_word} {first}).")

    def has(self, name: str) -> bool:
        return any(header_key(column) == header_key(name) for column in self.frame.columns)

    def column(self, name: str) -> pd.Series:
        """A column as it stands, found without regard to case or outer spaces."""
        found = [i for i, column in enumerate(self.frame.columns) if header_key(column) == header_key(name)]
        if not found:
            raise InputError(f"{self.source} has no column '{name}'; {suggestion(name, self.frame.columns)}")
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named '{name}'")
        return self.frame.iloc[:, found[0]]

    def require_columns(self, names: Iterable[str]) -> None:
        """Fail unless these columns are there, with at least one row."""
        for name in names:
            self.column(name)
        if not len(self.frame):
            raise InputError(f"{self.source} has no rows")

    def cells(self, name: str) -> pd.Series:
        """A column with its text trimmed, and NA in its missing cells."""
        cells, codes = self.column(name), {code_key(code) for code in self._missing_codes(name)}
        numeric = [code for code in codes if isinstance(code, float)]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.mask(cells.isin(numeric)) if numeric else cells
        text = cells.astype("string").str.strip()
        missing = text.str.lower().isin(MISSING | {code for code in codes if isinstance(code, str)}).to_numpy(bool)
        if numeric:
            missing = missing | np.isin(parse_numbers(text, self._decimal_mark(text) or "."), numeric)
        return text.mask(missing)

    def numbers(self, name: str, suffix: str = "") -> NDArray[np.float64]:
        """A column of finite numbers, which may end in `suffix`, with NaN where it is missing."""
        cells = self.cells(name)
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            text = cells.str.removesuffix(suffix).str.rstrip() if suffix else cells
            if not (mark := self._decimal_mark(text)):
                self._refuse_mark(name, text)
            values = parse_numbers(text, mark or ".")
        problem = "is not a finite number; correct it, or list it under data.missing if it stands for none"
        self.require(name, np.isfinite(values) | cells.isna().to_numpy(), problem)
        return values

    def refuse_codes(self, name: str, values: NDArray[np.float64]) -> None:
        """Fail or warn on what looks like an undeclared code for a missing value."""
        if header_key(name) in map(header_key, self.reading.genuine or ()):
            return
        for code in suspect_codes(values):
            remedy = f"set data.missing to [{code:g}], or if it is real, data.genuine to [{name}]"
            if code in LIKELY:
                self.require(name, values != code, f"looks like a code for a missing value; {remedy}")
            self.findings.warn(f"Column '{name}' has {code:g}, which is fitted but may be a missing code: {remedy}.")

    def require(self, name: str, valid: NDArray[np.bool_], problem: str) -> None:
        """Fail on the first row that is not valid."""
        if not valid.all():
            others = int(self._once_each(~valid).sum()) - 1
            self.fail(name, int(np.argmin(valid)), problem + (f" ({others} more rows like it)" if others else ""))

    def fail(self, name: str, position: int, problem: str) -> NoReturn:
        place, cell = f"{self.row_word} {self.frame.index[position]}", str(self.column(name).iloc[position]).strip()
        raise InputError(f"{self.source}, {place}, column '{name}': '{cell:.80}' {problem}")

    def _once_each(self, rows: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Without the further copies of a counted row."""
        return rows & ~pd.Index(self.position).duplicated()

    def _missing_codes(self, name: str) -> list[Code]:
        codes = self.reading.missing or []
        if isinstance(codes, dict):
            return [code for column, own in codes.items() if header_key(column) == header_key(name) for code in own]
        return codes

    def _decimal_mark(self, text: pd.Series) -> str | None:
        """From the column's own cells, or else the other columns'. None if they leave it open."""
        if self.reading.decimal or not text.str.contains("[.,]", na=False).any():
            return self.reading.decimal or "."
        commas = text[text.str.contains(",", na=False)]
        shown = marks_shown(text if len(commas) else text.iloc[:SAMPLED_ROWS])
        if len(commas) and marks_shown(commas):
            return shown.pop() if len(shown) == 1 else None
        if shown:
            return "." if np.isnan(parse_numbers(commas, ".")).all() else None
        sample = (self.whole or self).frame.iloc[:SAMPLED_ROWS].select_dtypes(["string", "object"])
        elsewhere = {mark for _, other in sample.items() for mark in marks_shown(other.astype("string").str.strip())}
        if len(commas):
            return "," if elsewhere == {","} or np.isnan(parse_numbers(commas, ".")).all() else None
        return None if elsewhere == {","} else "."

    def _refuse_mark(self, name: str, text: pd.Series) -> None:
        point, comma = (parse_numbers(text, mark) for mark in ".,")
        differs = (point != comma) & ~(np.isnan(point) & np.isnan(comma))
        commas = differs & text.str.contains(",", na=False).to_numpy(bool)
        problem = "has what could be a decimal mark or a thousands separator; set data.decimal to '.' or ','"
        self.require(name, ~(commas if commas.any() else differs), problem)


def header_key(name: object) -> str:
    text = unicodedata.normalize("NFC", str(name)).replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    return re.sub(r"\s+", " ", text.replace("\N{ZERO WIDTH SPACE}", "")).strip().casefold()

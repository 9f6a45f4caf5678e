"""A user's table, with errors that say where a bad value stands."""

import copy
import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.cells.labels import Key, label_keys, lookalikes, merged_spellings
from torchbnp.data.reading.cells.missing_codes import LIKELY, POSSIBLE, WORDS, suspect_codes
from torchbnp.data.reading.cells.numerals import marks_shown, mixes_thousands, parse_numbers, proves_point
from torchbnp.data.reading.cells.typed import ValueLabels, as_stored, other_names
from torchbnp.data.reading.column_types import Code, as_code, code_key
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.reading.settings import Reading

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "."}
SAMPLED_ROWS = 2000  # of the other columns, for their decimal mark


@dataclass
class Findings:
    """What reading has shown so far. A table shares it with every selection of its rows."""

    warnings: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)  # rows of data, by reason
    skipped: dict[str, int] = field(default_factory=dict)  # lines that hold no data, by kind
    filtered: dict[str, int] = field(default_factory=dict)  # rows that each condition of `where` left out
    notes: dict[str, str] = field(default_factory=dict)  # on single columns, which become warnings if those are read
    value_labels: dict[str, ValueLabels] = field(default_factory=dict)  # of a typed file's columns
    stored_as_numbers: set[str] = field(default_factory=set)  # a workbook's columns whose points are all decimal
    delimiter: str | None = None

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
    index: pd.Index | None = None  # a user's own labels of the whole table's rows
    wrapped_in_c: frozenset[str] = frozenset()  # the `header_key` of each column that a formula calls a factor

    @property
    def rows_read(self) -> int:
        return len((self.whole or self).frame)

    @property
    def position(self) -> NDArray[np.int64]:
        """Where each row stood in the whole table, from 0."""
        return np.arange(len(self.frame)) if self.selection is None else self.selection

    @property
    def row_labels(self) -> pd.Index:
        return self.frame.index

    @classmethod
    def of(cls, frame: Any, time: str | None = None) -> "Table":
        """Named levels of the index count as columns, and an unnamed index of dates as the `time`."""
        frame = as_frame(frame)
        names = list(frame.index.names)
        if names == [None] and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
            names = [time]
        levels = {
            name: frame.index.get_level_values(place).array
            for place, name in enumerate(names)
            if isinstance(name, str) and not cls(frame).has(name)
        }
        return cls(frame.assign(**levels) if levels else frame, index=frame.index)

    def read_as(self, reading: Reading) -> "Table":
        for name in [*(reading.missing if isinstance(reading.missing, dict) else ()), *(reading.genuine or ())]:
            self.column(name)
        return replace(self, reading=reading)

    def reread(self, reading: Reading) -> "Table":
        """The same rows under other settings, with findings of their own from here on."""
        findings = copy.deepcopy(self.findings)
        whole = self.whole and replace(self.whole, reading=reading, findings=findings)
        again = replace(self, reading=reading, findings=findings, whole=whole)
        vars(again)["_distinct"] = self._distinct  # the cells are the same
        return again

    @functools.cached_property
    def _distinct(self) -> dict[str, tuple[NDArray[np.int64], NDArray[np.int64]]]:
        return {}

    @functools.cached_property
    def parsed(self) -> dict[Any, NDArray[np.float64]]:
        """Columns that have been read as numbers, for readers that need one several times."""
        return {}

    def one_of_each(self, name: str) -> tuple["Table", NDArray[np.int64]]:
        """That column alone, with the first row of each of its cells; and the place among those of every row's cell."""
        cells = self.column(name)
        if name not in self._distinct:
            places = pd.factorize(cells, use_na_sentinel=False)[0]
            self._distinct[name] = np.flatnonzero(~pd.Index(places).duplicated()), places
        first, places = self._distinct[name]
        alone = replace(self, frame=cells.to_frame(), whole=self.whole or self)
        return alone.select(first), places

    def select(self, rows: NDArray[np.bool_] | NDArray[np.int64]) -> "Table":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self, frame=self.frame.iloc[rows], whole=self.whole or self, selection=self.position[rows])

    def at(self, positions: NDArray[np.int64]) -> "Table":
        """The rows that stood at these places in the whole table."""
        return (self.whole or self).select(positions)

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        """The same rows, with other cells."""
        return replace(self, frame=frame)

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
            found = [i for i in found if str(self.frame.columns[i]).strip() == name] or found
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named '{name}'")
        if note := self.findings.notes.get(str(self.frame.columns[found[0]])):
            self.findings.warn(note)
        return self.frame.iloc[:, found[0]]

    def value_labels(self, name: str) -> ValueLabels:
        return self.findings.value_labels.get(str(self.column(name).name), {})

    def codes_of(self, name: str, cells: pd.Series) -> pd.Series:
        """A labelled column's cells as the file's own codes. Any others are left as they are."""
        if pd.api.types.is_numeric_dtype(cells) or not (labels := self.value_labels(name)):
            return cells
        return cells.map({label.strip(): code for code, label in labels.items()}).astype(float)

    def require_columns(self, names: Iterable[str]) -> None:
        """Fail unless these columns are there, with at least one row."""
        for name in names:
            self.column(name)
        if not len(self.frame):
            raise InputError(f"{self.source} has no rows")

    def cells(self, name: str, real: Iterable[Code] = ()) -> pd.Series:
        """A column with its text trimmed, and NA in its missing cells. Labels such as "NA" can be declared `real`."""
        cells, given = self.column(name), self._missing_codes(name)
        codes = {code_key(code) for code in [*given, *other_names(given, self.value_labels(name))]}
        numeric = [code for code in codes if isinstance(code, float)]
        if pd.api.types.is_numeric_dtype(cells):
            stored = [as_stored(code, cells.to_numpy(float, na_value=np.nan)) for code in numeric]
            return cells.mask(cells.isin(stored)) if numeric else cells
        if isinstance(cells.dtype, pd.CategoricalDtype):
            cells = cells.cat.rename_categories(as_code)
        text, markers = cells.astype("string").str.strip(), MISSING - {code_key(code) for code in real} | {""}
        missing = text.str.lower().isin(markers | {code for code in codes if isinstance(code, str)}).to_numpy(bool)
        if numeric:
            missing = missing | np.isin(parse_numbers(text, self._decimal_mark(text, name) or "."), numeric)
        return text.mask(missing)

    def labels(self, name: str, real: Iterable[Code] = ()) -> pd.Series:
        """`cells`, in which "NA" is real if it is a category, or if the column is `genuine`."""
        categories = getattr(self.column(name).dtype, "categories", [])
        return self.cells(name, [*real, *(MISSING if self.is_genuine(name) else categories)])

    def keys(self, name: str, cells: pd.Series) -> dict[Any, Key]:
        """`label_keys` of a column's cells."""
        is_declared = isinstance(self.column(name).dtype, pd.CategoricalDtype)
        keys = label_keys(cells.dropna().unique(), is_declared or bool(self.reading.match_case))
        if merged := merged_spellings(keys):
            listed = "; ".join(" and ".join(map(repr, spellings)) for spellings in merged[:3])
            self.findings.warn(
                f"In column '{name}', labels that differ only in case count as one: {listed}. To keep them apart, set "
                "data.match_case to true."
            )
        if not self.reading.match_case:
            self.warn_of_lookalikes(name, keys)
        return keys

    def warn_of_lookalikes(self, name: str, keys: dict[Any, Any]) -> None:
        if alike := lookalikes(keys):
            listed = " and ".join(f"'{label}'" for label in alike[:4])
            self.findings.warn(
                f"Column '{name}' has {listed}, which are kept apart. If they are one, spell them alike."
            )

    def numbers(self, name: str, suffix: str = "") -> NDArray[np.float64]:
        """A column of finite numbers, which may end in `suffix`, with NaN where it is missing."""
        cells = self.cells(name)
        is_text = not pd.api.types.is_numeric_dtype(cells)
        return self.as_numbers(name, cells.str.removesuffix(suffix).str.rstrip() if suffix and is_text else cells)

    def as_numbers(self, name: str, cells: pd.Series) -> NDArray[np.float64]:
        if pd.api.types.is_numeric_dtype(cells := self.codes_of(name, cells)):
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            if not (mark := self._decimal_mark(cells, name)):
                self._refuse_mark(name, cells)
            values = parse_numbers(cells, mark or ".")
            if len(unsigned := cells[values < 0].loc[lambda text: ~text.str.startswith(("-", "−", "－"))]):
                self.findings.warn(f"In column '{name}', cells such as '{unsigned.iloc[0]}' are read as negative.")
        valid = np.isfinite(values) | cells.isna().to_numpy()
        problem = "is not a finite number; correct it, or list it under data.missing if it stands for none"
        if not valid.all() and (first := str(cells.iloc[valid.argmin()])[:1]) and first in "<≤>≥":
            side = "left" if first in "<≤" else "right"
            problem = (
                f"is a censored value, and calling it missing would bias the fit. Give the column's type its limit as "
                f"'{side}_censored', which mixtures, mixed models and density regressions take"
            )
        self.require(name, valid, problem)
        return values

    def is_genuine(self, name: str) -> bool:
        return header_key(name) in map(header_key, self.reading.genuine or ())

    def refuse_codes(self, name: str, values: NDArray[np.float64], are_levels: bool = False) -> None:
        """Fail or warn on what looks like an undeclared code for a missing value."""
        for code in suspect_codes(values, are_levels):
            self._doubt(name, values == code, f"{code:g}", code in LIKELY)

    def refuse_labels(self, name: str, cells: pd.Series, are_identifiers: bool = False) -> None:
        """The same for labels. Among words any of the usual codes stands apart; a subject may well be number 999."""
        if self.value_labels(name) and not are_identifiers:
            self.refuse_codes(name, self.as_numbers(name, cells), are_levels=True)
        keys = {label: code_key(label) for label in cells.dropna().unique()}
        numbers = {key for key in keys.values() if isinstance(key, float)}
        codes = numbers & {*LIKELY, *POSSIBLE}
        if are_identifiers:
            codes = {code for code in codes if code < 0 <= min(numbers - codes, default=0)}
        elif numbers != codes:
            codes = set(suspect_codes(np.array(list(numbers)), are_levels=True))
        for label, key in keys.items():
            if key in codes or key in WORDS:
                shown = f"{key:g}" if isinstance(key, float) else f"'{label}'"
                self._doubt(name, cells.eq(label).to_numpy(bool, na_value=False), shown, key in LIKELY)

    def require(self, name: str, valid: NDArray[np.bool_], problem: str) -> None:
        """Fail on the first row that is not valid."""
        if not valid.all():
            others = int(self._once_each(~valid).sum()) - 1
            self.fail(name, int(np.argmin(valid)), problem + (f" ({others} more rows like it)" if others else ""))

    def fail(self, name: str, position: int, problem: str) -> NoReturn:
        place, cell = f"{self.row_word} {self.frame.index[position]}", str(self.column(name).iloc[position]).strip()
        raise InputError(f"{self.source}, {place}, column '{name}': '{cell:.80}' {problem}")

    def _doubt(self, name: str, rows: NDArray[np.bool_], code: str, is_likely: bool) -> None:
        if self.is_genuine(name):
            return
        remedy = f"set data.missing to [{code}], or if it is real, data.genuine to [{name}]"
        if is_likely:
            self.require(name, ~rows, f"looks like a code for a missing value; {remedy}")
        self.findings.warn(f"Column '{name}' has {code}, which is fitted but may be a missing code: {remedy}.")

    def _once_each(self, rows: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Without the further copies of a counted row."""
        return rows & ~pd.Index(self.position).duplicated()

    def _missing_codes(self, name: str) -> list[Code]:
        codes = self.reading.missing or []
        if isinstance(codes, dict):
            return [code for column, own in codes.items() if header_key(column) == header_key(name) for code in own]
        return codes

    def _decimal_mark(self, text: pd.Series, name: str) -> str | None:
        """From the column's own cells, or else the other columns'. None if they leave it open."""
        if self.findings.stored_as_numbers and str(self.column(name).name) in self.findings.stored_as_numbers:
            return "."
        if self.reading.decimal:
            return self.reading.decimal
        has_comma = text.str.contains(",", regex=False, na=False)
        if not has_comma.any() and (proves_point(text.iloc[:SAMPLED_ROWS]) or not _has_point(text)):
            return "."
        commas = text[has_comma]
        shown = marks_shown(text if len(commas) else text.iloc[:SAMPLED_ROWS])
        if len(commas) and marks_shown(commas):
            return shown.pop() if len(shown) == 1 else None
        if shown:
            return "." if np.isnan(parse_numbers(commas, ".")).all() else None
        sample = (self.whole or self).frame.iloc[:SAMPLED_ROWS].select_dtypes(["string", "object"])
        elsewhere = {mark for _, other in sample.items() for mark in marks_shown(other.astype("string").str.strip())}
        if len(commas):
            return "," if elsewhere == {","} or np.isnan(parse_numbers(commas, ".")).all() else None
        if elsewhere == {","} or (not elsewhere and mixes_thousands(text) and not marks_shown(text)):
            return None
        if (
            not elsewhere
            and self.findings.delimiter == ";"
            and (parse_numbers(text, ",") > parse_numbers(text, ".")).any()
        ):
            self.findings.warn(
                f"The points in column '{name}' are read as decimal marks, though files with semicolons often use them "
                "for thousands. Set data.decimal to ',' if they do, or to '.' if not."
            )
        return "."

    def _refuse_mark(self, name: str, text: pd.Series) -> None:
        point, comma = (parse_numbers(text, mark) for mark in ".,")
        differs = (point != comma) & ~(np.isnan(point) & np.isnan(comma))
        commas = differs & text.str.contains(",", na=False).to_numpy(bool)
        problem = "has what could be a decimal mark or a thousands separator; set data.decimal to '.' or ','"
        self.require(name, ~(commas if commas.any() else differs), problem)


def _has_point(text: pd.Series) -> bool:
    return bool(text.str.contains(".", regex=False, na=False).any())


def header_key(name: object) -> str:
    return _folded(str(name))


@functools.lru_cache(2**16)
def _folded(name: str) -> str:
    text = unicodedata.normalize("NFC", name).replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    return re.sub(r"\s+", " ", text.replace("\N{ZERO WIDTH SPACE}", "")).strip().casefold()

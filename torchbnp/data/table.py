"""A user's table, from a delimited text file or a DataFrame, with errors that say where a bad value stands."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.text import read_text
from torchbnp.errors import InputError, suggestion

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "."}
DELIMITERS = ",;\t| "
HEADER_SEARCH_LINES = 30


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # a file's is text, indexed by line number
    source: str = "DataFrame"
    simulated: bool = False
    from_file: bool = False
    decimal_comma: bool = False  # whether a comma inside a cell can only be a decimal mark or a thousands separator

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"the data should be a pandas DataFrame, got {type(frame).__name__}")
        return cls(frame)

    def has(self, name: str) -> bool:
        return any(_header_key(column) == _header_key(name) for column in self.frame.columns)

    def column(self, name: str) -> pd.Series:
        """A column as it stands, found without regard to case or outer spaces."""
        found = [i for i, column in enumerate(self.frame.columns) if _header_key(column) == _header_key(name)]
        if not found:
            raise InputError(f"{self.source} has no column '{name}'; {suggestion(name, self.frame.columns)}")
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named '{name}'")
        return self.frame.iloc[:, found[0]]

    def require_columns(self, names: Iterable[str]) -> None:
        """Fail unless these columns are there, with at least one row."""
        for name in names:
            self.column(name)
        if self.frame.empty:
            raise InputError(f"{self.source} has no rows")

    def cells(self, name: str) -> pd.Series:
        """A column with its text trimmed, and NA in its missing cells."""
        cells = self.column(name)
        if pd.api.types.is_numeric_dtype(cells):
            return cells
        text = cells.astype("string").str.strip()
        return text.mask(text.str.casefold().isin(MISSING))

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column of finite numbers, with NaN where it is missing."""
        cells = self.cells(name)
        parsed = cells
        if not pd.api.types.is_numeric_dtype(cells):
            parsed = pd.to_numeric(self._with_decimal_points(name, cells).str.replace("−", "-"), errors="coerce")
        values = parsed.to_numpy(dtype=float, na_value=np.nan)
        self.require(name, np.isfinite(values) | cells.isna().to_numpy(), "is not a finite number")
        return values

    def require(self, name: str, valid: NDArray[np.bool_], problem: str) -> None:
        """Fail on the first row that is not valid."""
        if not valid.all():
            others = int((~valid).sum()) - 1
            self.fail(name, int(np.argmin(valid)), problem + (f" ({others} more rows like it)" if others else ""))

    def fail(self, name: str, position: int, problem: str) -> NoReturn:
        place = f"{'line' if self.from_file else 'row'} {self.frame.index[position]}"
        raise InputError(f"{self.source}, {place}, column '{name}': '{self.cells(name).iloc[position]}' {problem}")

    def _with_decimal_points(self, name: str, text: pd.Series) -> pd.Series:
        commas = text.str.contains(",", na=False).to_numpy(dtype=bool)
        if not commas.any():
            return text
        grouped = text.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", na=False).to_numpy(dtype=bool)
        if not self.decimal_comma or grouped[commas].all() or text.str.contains(".", regex=False).any():
            problem = (
                "has a comma that could be a decimal mark or a thousands separator; save plain numbers like 1234.5"
            )
            self.fail(name, int(np.argmax(commas)), problem)
        return text.str.replace(",", ".")


def read_table(path: Path, columns: Sequence[str]) -> Table:
    """Read delimited text. The first line that holds the wanted columns is the header, and sets the delimiter."""
    lines = io.StringIO(read_text(path), newline="").readlines()
    first, delimiter = _find_header(path, lines, columns)
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = _without_trailing_blanks(next(reader))
        rows = {first + reader.line_num: row for row in reader if any(map(str.strip, row))}  # noqa: B035
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}; is a quotation mark unmatched?") from None
    for line, row in rows.items():
        if len(row) < len(header) or any(cell.strip() for cell in row[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(row)} cells, but the header has {len(header)}")
    frame = pd.DataFrame([row[: len(header)] for row in rows.values()], list(rows), header, dtype="string")
    return Table(frame, str(path), from_file=True, decimal_comma=delimiter != ",")


def _find_header(path: Path, lines: Sequence[str], columns: Sequence[str]) -> tuple[int, str]:
    """The line and delimiter that yield most of the columns; `Table.cells` names any that are absent."""
    wanted = {_header_key(name) for name in columns}
    candidates = []
    for number, line in enumerate(lines[:HEADER_SEARCH_LINES]):
        for delimiter in DELIMITERS if line.strip() else "":
            cells = {_header_key(cell.strip().strip('"')) for cell in line.split(delimiter)}
            candidates.append((len(wanted & cells), delimiter != " ", -number, len(cells), delimiter))
    if not candidates:
        raise InputError(f"{path} is empty")
    *_, negated_number, _, delimiter = max(candidates)
    return -negated_number, delimiter


def _header_key(name: object) -> str:
    return re.sub(r"\s+", " ", str(name)).strip().casefold()


def _without_trailing_blanks(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return cells

"""Text whose cells are set apart by commas, semicolons, tabs, bars or spaces."""

import csv
import itertools
import re
from collections.abc import Sequence

import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.formats.lines import Lines, split_rows
from torchbnp.data.reading.layout.grid import frame_of
from torchbnp.data.reading.layout.header import (
    SEARCHED_FOR_HEADER,
    SEARCHED_ROWS,
    completed_from_above,
    header_score,
    names_in,
)
from torchbnp.data.reading.limits import MOST_CELLS, require_cells
from torchbnp.data.reading.table import Findings, header_key

DELIMITERS = ",;\t| "


def delimited_frame(
    text: str, source: str, columns: Sequence[str], given: str | None, findings: Findings
) -> pd.DataFrame:
    """given: the delimiter, if the user has stated it."""
    text = text.rstrip("\x1a")  # DOS ends a file with that character
    opening = list(itertools.islice(Lines(text), SEARCHED_FOR_HEADER))
    delimiter, titles = _delimiter_and_titles(opening, columns, given)
    findings.skip("title lines", titles)
    findings.delimiter = delimiter
    split = [_split_line(line, delimiter) for line in opening[max(0, titles - 1) : titles + 2]]
    is_quoted = all(line.startswith('"') for line in opening[titles : titles + 2])
    lines = Lines(text)
    lines.skip(sum(map(len, opening[:titles])), titles)
    rows = split_rows(lines, delimiter)
    try:
        number, header = next(rows, (0, []))
        header = completed_from_above([split[0], header], 1) if titles else header
        header = _uncommented(header, len(split[-1]), columns) if header else header
        if len(text) > MOST_CELLS:
            breaks = text.count("\n")
            require_cells(min((breaks - number) * len(header), text.count(delimiter) + breaks), source)
        return frame_of(header, number, rows, source, "line", findings, is_quoted)
    except csv.Error as error:
        raise InputError(f"{source}, line {lines.number}: {error}; is a quotation mark unmatched?") from None


def _delimiter_and_titles(opening: Sequence[str], columns: Sequence[str], given: str | None) -> tuple[str, int]:
    """The delimiter under which a line names most of the columns, and how many lines stand above that one."""
    preamble = _preamble(opening, columns)
    head = opening[preamble : preamble + SEARCHED_ROWS]

    def merit(candidate: str) -> tuple[int, bool, bool, int, int, str]:
        rows = [_split_line(line, candidate) for line in head]
        named, first = header_score(rows, columns)
        regular = [len(row) for row in rows[first:] if row and 0 <= len(row) - len(rows[first]) <= 1]
        splits = len(regular) > 1 and regular[0] > 1 and (candidate != " " or len(set(regular[1:])) == 1)
        return (
            named,
            splits and candidate != " ",
            candidate != " " if named > 0 else splits,
            len(regular),
            -first,
            candidate,
        )

    *_, negated, delimiter = max(map(merit, given or DELIMITERS), key=lambda found: found[:-1])
    titles = preamble - negated
    if delimiter == "," and not given and _are_decimal_commas(opening[titles:]):
        delimiter = ";"
    return delimiter, titles


def _preamble(lines: Sequence[str], columns: Sequence[str]) -> int:
    """How many lines to pass before the search for the header."""
    wanted = set(map(header_key, columns))

    def named(line: str) -> int:
        present = [name for name in wanted if name in line.casefold()]
        return max(len(wanted & names_in(_split_line(line, each))) for each in DELIMITERS) if present else 0

    counts = [named(line) for line in lines[:SEARCHED_ROWS]]
    if max(counts, default=0) < len(wanted):
        counts += map(named, lines[SEARCHED_ROWS:])
    best = counts.index(max(counts)) if counts else 0
    return best - 1 if best > SEARCHED_ROWS - 5 else 0


def _are_decimal_commas(lines: Sequence[str]) -> bool:
    """Whether these are one column of numbers under its name."""
    cells = [line.strip() for line in lines[1:] if "," in line]
    return bool(cells) and "," not in lines[0] and all(re.fullmatch(r"[-+−]?[\d.]*\d,\d+", cell) for cell in cells)


def _uncommented(header: list[str], width: int, columns: Sequence[str]) -> list[str]:
    """width: of the next row."""
    first = header[0].strip()
    if first == "#":
        return header[1:] if len(header) > width else header
    is_asked_for = header_key(first) in map(header_key, columns)
    return [first.lstrip("# "), *header[1:]] if first.startswith("#") and not is_asked_for else header


def _split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True), []
        )
    except csv.Error:
        return [line]

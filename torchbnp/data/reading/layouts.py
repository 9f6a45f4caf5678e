"""Finding the table among a file's lines or a sheet's rows: its header, its data, and what is neither."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import pandas as pd

from torchbnp.data.reading.numerals import NUMERAL
from torchbnp.data.reading.summary_rows import LABEL
from torchbnp.data.reading.table import MISSING, Findings, header_key
from torchbnp.errors import InputError

DELIMITERS = ",;\t| "
SEARCHED_ROWS = 60  # at each end, for the header and for notes
SEARCHED_FOR_HEADER = 2000  # if the first of those name none of the columns
MOST_CELLS = 30_000_000
ROWS_PER_BLOCK = 50_000  # held as Python lists at a time

Row = tuple[int, list[str]]  # with its number in the file


def require_cells(count: int, source: str) -> None:
    if count > MOST_CELLS:
        raise InputError(f"{source} spans more than the limit of {MOST_CELLS:,} cells; keep only the columns needed")


def header_score(rows: Sequence[Sequence[str]], columns: Sequence[str]) -> tuple[int, int]:
    """How many of the columns the best row names, and its position. Failing any, the first row of the usual width."""
    wanted, widths = set(map(header_key, columns)), [len(_filled(row)) for row in rows]
    usual = Counter(filter(None, widths)).most_common(1)
    scores = [
        (
            len(wanted & _names_in(completed_from_above(rows, position))) if wanted & _names_in(row) else 0,
            width >= usual[0][0] - (width > 1),
            -position,
        )
        for position, (row, width) in enumerate(zip(rows, widths, strict=True))
        if width
    ]
    named, _, negated = max(scores, default=(-1, False, 0))
    return named, -negated


def completed_from_above(rows: Sequence[Sequence[str]], position: int) -> list[str]:
    """The lower row of a header of two, whose blanks have their names in the upper."""
    row, above = rows[position], rows[position - 1] if position else ()
    if len(above) != len(row) or len(_filled(above)) < 2:
        return list(row)
    return [cell if cell.strip() else upper for cell, upper in zip(row, above, strict=True)]


def _names_in(row: Sequence[str]) -> set[str]:
    """NumPy writes its header as a comment."""
    return {*map(header_key, row), *(header_key(cell.lstrip("# ")) for cell in row[:1])}


def delimited_frame(
    text: str, source: str, columns: Sequence[str], given: str | None, findings: Findings
) -> pd.DataFrame:
    lines = io.StringIO(text.rstrip("\x1a"), newline="")  # DOS ends a file with that character
    opening = list(itertools.islice(lines, SEARCHED_FOR_HEADER))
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
    split = [_split_line(line, delimiter) for line in opening[max(0, titles - 1) : titles + 2]]
    body: Iterable[str] = itertools.chain(opening[titles:], lines)
    reader = csv.reader(
        map(str.strip, body) if delimiter == " " else body, delimiter=delimiter, skipinitialspace=True, strict=True
    )
    findings.skip("title lines", titles)
    findings.delimiter = delimiter
    try:
        rows = ((titles + reader.line_num, row) for row in reader)
        number, header = next(rows, (0, []))
        header = completed_from_above([split[0], header], 1) if titles else header
        header = _uncommented(header, len(split[-1]), columns) if header else header
        is_quoted = all(line.startswith('"') for line in opening[titles : titles + 2])
        return frame_of(itertools.chain([(number, header)], rows), source, "line", findings, is_quoted)
    except csv.Error as error:
        raise InputError(
            f"{source}, line {titles + reader.line_num}: {error}; is a quotation mark unmatched?"
        ) from None


def _preamble(lines: Sequence[str], columns: Sequence[str]) -> int:
    """How many lines to pass before the search for the header."""
    wanted = set(map(header_key, columns))

    def named(line: str) -> int:
        present = [name for name in wanted if name in line.casefold()]
        return max(len(wanted & _names_in(_split_line(line, each))) for each in DELIMITERS) if present else 0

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


def frame_of(rows: Iterable[Row], source: str, word: str, findings: Findings, is_quoted: bool = False) -> pd.DataFrame:
    """Text cells under the first row as their header, without empty rows and closing notes."""
    rows = iter(rows)
    start, header = next(rows, (0, []))
    if not _filled(header):
        raise InputError(f"{source} is empty")
    blocks: list[pd.DataFrame] = []
    block: list[Row] = []
    empty, comments = 0, []
    for row in rows:
        if not "".join(row[1]).strip():
            empty += 1
            continue
        if row[1][0].startswith("#") and len(row[1]) != len(header) and not re.match(r"#(N/A|\S+!|\d)", row[1][0]):
            comments.append(row[0])
            continue
        block.append(row)
        if len(block) == ROWS_PER_BLOCK + SEARCHED_ROWS:
            require_cells((len(blocks) + 1) * ROWS_PER_BLOCK * len(header), source)
            header = header if blocks else _completed(header, block, is_quoted)
            blocks.append(_block(block[:ROWS_PER_BLOCK], header, source, word))
            block = block[ROWS_PER_BLOCK:]
    end = _start_of_notes(block, header, start)
    if notes := block[end:]:
        findings.warn(
            f"{len(notes)} {word}(s) from {word} {notes[0][0]} on were taken as notes, not data: "
            f"'{' '.join(_filled(notes[0][1])):.60}'."
        )
    if comments:
        findings.warn(f"{len(comments)} {word}(s) from {word} {comments[0]} on begin with #, and were taken as notes.")
    findings.skip("comments", len(comments))
    findings.skip("empty lines", empty)
    findings.skip("closing notes", len(notes))
    return pd.concat(
        [*blocks, _block(block[:end], header if blocks else _completed(header, block[:end], is_quoted), source, word)]
    )


def _completed(header: list[str], rows: Sequence[Row], is_quoted: bool) -> list[str]:
    """R's write.table gives the row names no heading. They count up from 1, or are quoted and all different."""
    unnamed = len(rows) > 1 and all(len(row) == len(header) + 1 and row[-1].strip() for _, row in rows)
    names = [row[0] for _, row in rows] if unnamed else []
    are_names = names == [str(n + 1) for n in range(len(rows))] or (is_quoted and len(set(names)) == len(rows))
    return ["", *header] if unnamed and are_names else header


def _block(rows: Sequence[Row], header: list[str], source: str, word: str) -> pd.DataFrame:
    width = max(place for place, name in enumerate(header, 1) if name.strip())
    for number, row in rows:
        if len(row) != width and (len(row) < width or _filled(row[len(header) :])):
            raise InputError(f"{source}, {word} {number}: {len(row)} cells, but the header has {width}")
    return pd.DataFrame([row[:width] for _, row in rows], [n for n, _ in rows], header[:width], dtype="string")


def _start_of_notes(rows: Sequence[Row], header: list[str], header_number: int) -> int:
    """Notes are words that do not fit the table's shape. A last row that is merely cut short or mistyped is not one."""
    start, numbers = len(rows), [header_number, *(number for number, _ in rows)]
    for index in range(len(rows) - 1, max(0, len(rows) - SEARCHED_ROWS), -1):
        row, filled = rows[index][1], _filled(rows[index][1])
        if re.fullmatch(LABEL, filled[0]):
            if len(row) >= len(header):
                continue  # its values will tell whether it is a summary
        else:
            above = [earlier for _, earlier in rows[max(0, index - 500) : index]]
            repeats = any(
                cell in filled and cell == other for each in above for cell, other in zip(row, each, strict=False)
            )
            figures = sum(bool(re.fullmatch(NUMERAL, cell)) or cell.casefold() in MISSING for cell in filled)
            if repeats or 2 * figures >= len(filled) or re.match(r"[-+−.]?\d", filled[0]):
                break
            marked = numbers[index + 1] > numbers[index] + 1 or filled[0][0] in "#*" or ":" in filled[0]
            ragged = len(row) != len(header) or 2 * len(filled) <= len(header)
            if not marked and not (ragged and " " in " ".join(filled)):
                continue  # part of the notes only if a line above begins them
        start = index
    return start


def _split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True), []
        )
    except csv.Error:
        return [line]


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]

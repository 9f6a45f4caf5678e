"""The one reader: text, workbooks, Arrow's files and those of R, Stata, SPSS and SAS, told apart by their content."""

import bz2
import datetime
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from torchbnp.data.reading.archives import member_of
from torchbnp.data.reading.column_types import Code
from torchbnp.data.reading.datras import aged_fish, without_invalid
from torchbnp.data.reading.exchange import is_exchange
from torchbnp.data.reading.frames import arrow_frame
from torchbnp.data.reading.labelled import format_of, read_labelled
from torchbnp.data.reading.layouts import (
    SEARCHED_FOR_HEADER,
    completed_from_above,
    delimited_frame,
    frame_of,
    header_score,
    require_cells,
)
from torchbnp.data.reading.r_files import r_frames
from torchbnp.data.reading.settings import Reading
from torchbnp.data.reading.stray_rows import without_stray_rows
from torchbnp.data.reading.summary_rows import without_summary_rows
from torchbnp.data.reading.table import Findings, Table, header_key
from torchbnp.data.reading.text import MOST_BYTES, decode, read_bytes
from torchbnp.errors import InputError, suggestion

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_UNWORKED = re.compile(rb'<c r="(\w+)"(?![^>]* t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_R_FILES = re.compile(rb"RD[XAB][23]\n|[XB]\n\0|A\n[23]\n")


def read_table(
    path: Path, columns: Sequence[str], reading: Reading | None = None, words: Iterable[str] = (),
    levels: Iterable[Code] = (),
) -> Table:  # fmt: skip
    """The wanted `columns` show where the header is, and with the expected `words`, which code page was used.

    No row of the declared `levels` is taken for a summary.
    """
    reading, findings, word = reading or Reading(), Findings(), "row"
    content, source, name = _content_of(path, reading.table)
    missing = reading.missing or []
    levels = list(levels)
    declared = [*levels, *(chain(*missing.values()) if isinstance(missing, dict) else missing)]
    if content.startswith(_WORKBOOKS):
        frame, source = _from_workbook(content, source, columns, name, findings)
        frame = without_stray_rows(frame, word, findings, declared)
    elif content.startswith(b"PAR1"):
        frame = _from_parquet(content, source)
    elif content.startswith((b"ARROW1", b"FEA1")):
        frame = _from_feather(content, source)
    elif kind := format_of(content):
        with _parsing(source, kind):
            use_labels = reading.value_labels is not False
            frame = _numbered(read_labelled(content, kind, path, use_labels, reading.encoding, findings))
    elif _R_FILES.match(content):
        frame = _from_r(content, source, columns, name, reading.value_labels is not False, findings)
    else:
        text, guess = decode(content, path, reading.encoding, [*columns, *words])
        if guess:
            findings.warn(
                f"The file is not UTF-8, and was read as {guess}. If its text looks wrong, set data.encoding."
            )
        if is_exchange(text, columns):
            frame, is_invalid = aged_fish(text, source, findings)
            table = Table(frame, source, row_word="line", findings=findings).read_as(reading)
            return without_invalid(table, is_invalid)
        frame, word = delimited_frame(text, source, columns, reading.delimiter, findings), "line"
        frame = without_stray_rows(frame, word, findings, declared)
    return without_summary_rows(Table(frame, source, row_word=word, findings=findings).read_as(reading), levels)


def read_exchange(path: Path) -> Table:
    """Every aged fish of a DATRAS exchange file."""
    (content, source, _), findings = _content_of(path, None), Findings()
    frame, _ = aged_fish(decode(content, path)[0], source, findings)
    return Table(frame, source, row_word="line", findings=findings)


def _content_of(path: Path, name: str | None) -> tuple[bytes, str, str | None]:
    """The data's bytes, out of any archive; what to call them; and the `name`, unless it has chosen the file."""
    source = str(path)
    content = _unpacked(read_bytes(path), source)
    with _parsing(source, "a workbook or an archive"):
        member = member_of(content, source, name)
    if not member:
        return content, source, name
    _require_size(len(member[0]), source)
    is_used = name and name.casefold() in member[1].casefold()
    return _unpacked(member[0], source), f"{source}, file '{member[1]}'", None if is_used else name


def _from_r(
    content: bytes, source: str, columns: Sequence[str], name: str | None, use_labels: bool, findings: Findings
) -> pd.DataFrame:
    with _parsing(source, "an R file"):
        frames = r_frames(content, use_labels)
    if not frames:
        raise InputError(f"{source} holds no data frame")
    scores = {key: header_score([list(frame.columns)], columns)[0] for key, (frame, _) in frames.items()}
    frame, own = frames[_choose(scores, name, source, "data frame")]
    findings.value_labels |= own.value_labels
    findings.notes |= own.notes
    return _numbered(frame)


def _unpacked(content: bytes, source: str) -> bytes:
    for mark, packer in _PACKERS.items():
        if content.startswith(mark):
            with _parsing(source, "a compressed file"), packer.open(io.BytesIO(content)) as file:
                content = file.read(MOST_BYTES + 1)
            _require_size(len(content), source)
    return content


def _from_parquet(content: bytes, source: str) -> pd.DataFrame:
    from pyarrow import parquet

    with _parsing(source, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        require_cells(file.metadata.num_rows * file.metadata.num_columns, source)
        return _from_arrow(file.read())


def _from_feather(content: bytes, source: str) -> pd.DataFrame:
    from pyarrow import feather

    with _parsing(source, "Feather"):
        table = feather.read_table(io.BytesIO(content))
        require_cells(table.num_rows * table.num_columns, source)
        return _from_arrow(table)


def _from_arrow(table: Any) -> pd.DataFrame:
    frame = arrow_frame(table)
    return _numbered(frame.reset_index() if any(frame.index.names) else frame)


def _from_workbook(
    content: bytes, source: str, columns: Sequence[str], name: str | None, findings: Findings
) -> tuple[pd.DataFrame, str]:
    from python_calamine import CalamineWorkbook

    with _parsing(source, "a workbook"):
        if content.startswith(b"PK"):
            _inspect_sheets(content, source, findings)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
        heads = {title: _cells_of(sheet, SEARCHED_FOR_HEADER) for title, sheet in sheets.items() if sheet.height}
        scores = {title: header_score(head, columns) for title, head in heads.items()}
        if not scores:
            raise InputError(f"{source} is empty")
        title = _choose({title: score[0] for title, score in scores.items()}, name, source, "sheet")
        rows, first = _cells_of(sheets[title]), scores[title][1]
    source += f", sheet '{title}'" * (len(sheets) > 1)
    findings.skip("title lines", first)
    rows[first] = completed_from_above(rows, first)
    return frame_of(enumerate(rows[first:], first + 1), source, "row", findings), source


def _cells_of(sheet: Any, most: int | None = None) -> list[list[str]]:
    """A cell that is merged downwards stands in each of its rows."""
    rows = _as_text(sheet.to_python(False, most))
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if rows and left < len(rows[0]) else ():
            row[left] = rows[top][left]
    return rows


def _inspect_sheets(content: bytes, source: str, findings: Findings) -> None:
    """Before the parser lays out every cell up to the farthest, and turns cells such as #DIV/0! into empty ones."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_size(sum(entry.file_size for entry in archive.infolist()), source)
        for sheet in (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/sheet")):
            if cells := re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', sheet):
                last = max({letters for letters, _ in cells}, key=lambda letters: (len(letters), letters))
                width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
                require_cells(width * int(cells[-1][1]), source)
            if unworked := re.findall(_UNWORKED, sheet):
                findings.warn(
                    f"{len(unworked)} cell(s) of the workbook, from {unworked[0].decode()} on, hold a formula with no "
                    "stored value, and count as missing. Open it in a spreadsheet program, and save it again."
                )
            if errors := re.findall(rb'<c r="(\w+)"[^>]* t="e"[^>]*>(?:<f.*?)?<v>#(?!N/A)', sheet):
                findings.warn(
                    f"{len(errors)} cell(s) of the workbook, from {errors[0].decode()} on, hold an error such as "
                    "#DIV/0!, and count as missing."
                )


def _as_text(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    def text(cell: Any) -> str:
        if isinstance(cell, float):  # an exponent shows that a point is no thousands separator
            return f"{cell}e0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", str(cell)) else str(cell).removesuffix(".0")
        return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)

    return [[text(cell) for cell in row] for row in rows]


def _choose(scores: Mapping[str, int], name: str | None, source: str, kind: str) -> str:
    """The table that the user named, or else the only one that has most of the columns."""
    if name is not None:
        found = [key for key in scores if header_key(key) == header_key(name)]
        if not found:
            raise InputError(f"{source} has no {kind} '{name}'; {suggestion(name, scores)}")
        return found[0]
    best = [key for key, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"{source} has several {kind}s with these columns; set data.table to one of: {', '.join(best)}"
        )
    return best[0]


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _require_size(size: int, source: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MOST_BYTES / 1e6:g} MB; keep only what is needed"
        )


@contextmanager
def _parsing(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each parser has errors of its own
        raise InputError(f"cannot read {source} as {kind}; it may be damaged or locked ({error!s:.200})") from None

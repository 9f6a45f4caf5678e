"""The workbooks of Excel and LibreOffice."""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.formats.shared import choose_table, parsing
from torchbnp.data.reading.layout.grid import frame_of
from torchbnp.data.reading.layout.header import SEARCHED_FOR_HEADER, completed_from_above, header_score
from torchbnp.data.reading.limits import require_cells, require_size
from torchbnp.data.reading.table import Findings

_MARKED = re.compile(r"\W*([\d.' ]*,\d[\d.,]*|\d{1,3}(\.\d{3})+)\W*")
_UNWORKED = re.compile(rb'<c r="(\w+)"(?![^>]* t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


def workbook_frame(
    content: bytes, source: str, columns: Sequence[str], name: str | None, findings: Findings
) -> tuple[pd.DataFrame, str]:
    from python_calamine import CalamineWorkbook

    with parsing(source, "a workbook"):
        if content.startswith(b"PK"):
            _inspect_sheets(content, source, findings)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
        heads = {title: _cells_of(sheet, SEARCHED_FOR_HEADER)[0] for title, sheet in sheets.items() if sheet.height}
        scores = {title: header_score(head, columns) for title, head in heads.items()}
        if not scores:
            raise InputError(f"{source} is empty")
        title = choose_table({title: score[0] for title, score in scores.items()}, name, source, "sheet")
        (rows, typed), first = _cells_of(sheets[title]), scores[title][1]
    source += f", sheet '{title}'" * (len(sheets) > 1)
    findings.skip("title lines", first)
    header = completed_from_above(rows, first)
    findings.stored_as_numbers |= {name for j, name in enumerate(header) if j not in typed}
    return frame_of(header, first + 1, enumerate(rows[first + 1 :], first + 2), source, "row", findings), source


def _cells_of(sheet: Any, most: int | None = None) -> tuple[list[list[str]], set[int]]:
    """The rows as text, and the columns in which a cell typed as text puts the decimal mark in doubt.

    A cell that is merged downwards stands in each of its rows.
    """
    stored = sheet.to_python(False, most)
    typed = {j for row in stored for j, cell in enumerate(row) if isinstance(cell, str) and _MARKED.fullmatch(cell)}
    rows = [[_as_text(cell, j in typed) for j, cell in enumerate(row)] for row in stored]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if rows and left < len(rows[0]) else ():
            row[left] = rows[top][left]
    return rows, typed


def _inspect_sheets(content: bytes, source: str, findings: Findings) -> None:
    """Before the parser lays out every cell up to the farthest, and turns cells such as #DIV/0! into empty ones."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_size(sum(entry.file_size for entry in archive.infolist()), source)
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


def _as_text(cell: Any, is_among_typed: bool) -> str:
    if not isinstance(cell, float):
        return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
    if is_among_typed and re.fullmatch(r"-?\d{1,3}\.\d{3}", str(cell)):
        return f"{cell}e0"  # which shows that this point is no thousands separator
    return str(cell).removesuffix(".0")

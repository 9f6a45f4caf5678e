"""Gathering a file's lines or a sheet's rows under their header, without those that hold no data."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.cells.numerals import NUMERAL
from torchbnp.data.reading.layout.header import SEARCHED_ROWS, filled
from torchbnp.data.reading.layout.summary_rows import LABEL
from torchbnp.data.reading.limits import require_cells
from torchbnp.data.reading.table import MISSING, Findings

ROWS_PER_BLOCK = 50_000  # held as Python lists at a time

Row = tuple[int, list[str]]  # with its number in the file


def frame_of(
    header: list[str], header_number: int, rows: Iterable[Row | pd.DataFrame], source: str, word: str,
    findings: Findings, is_quoted: bool = False,
) -> pd.DataFrame:  # fmt: skip
    """Text cells without empty rows, comments and closing notes. Rows that come as a frame are none of those."""
    if not filled(header):
        raise InputError(f"{source} is empty")
    blocks = _Blocks(header, source, word, is_quoted)
    block: list[Row] = []
    empty, comments = 0, []
    for row in rows:
        if isinstance(row, pd.DataFrame):
            blocks.add_rows(block)
            blocks.add_frame(row)
            block = []
        elif not "".join(row[1]).strip():
            empty += 1
        elif _is_comment(row[1], len(blocks.header)):
            comments.append(row[0])
        else:
            block.append(row)
        if len(block) == ROWS_PER_BLOCK + SEARCHED_ROWS:
            blocks.add_rows(block[:ROWS_PER_BLOCK])
            block = block[ROWS_PER_BLOCK:]
    end = _start_of_notes(block, blocks.header, header_number)
    if notes := block[end:]:
        findings.warn(
            f"{len(notes)} {word}(s) from {word} {notes[0][0]} on were taken as notes, not data: "
            f"'{' '.join(filled(notes[0][1])):.60}'."
        )
    if comments:
        findings.warn(f"{len(comments)} {word}(s) from {word} {comments[0]} on begin with #, and were taken as notes.")
    findings.skip("comments", len(comments))
    findings.skip("empty lines", empty)
    findings.skip("closing notes", len(notes))
    blocks.add_rows(block[:end])
    return _joined(blocks.frames)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """With each column in one piece, or Arrow would join its pieces anew for every selection of rows."""
    import pyarrow

    frame = pd.concat(frames)
    if len(frames) > 1:
        frames.clear()  # so that a column's pieces are freed as it is joined
        for j, dtype in enumerate(frame.dtypes):
            pieces = pyarrow.array(frame.iloc[:, j])
            if isinstance(pieces, pyarrow.ChunkedArray):
                frame.isetitem(j, pd.array(pieces.combine_chunks(), dtype))
    return frame


class _Blocks:
    """The rows so far. The first of them show whether the header lacks a heading for the rows' names."""

    def __init__(self, header: list[str], source: str, word: str, is_quoted: bool) -> None:
        self.header = header
        self.frames: list[pd.DataFrame] = []
        self._source, self._word, self._is_quoted = source, word, is_quoted

    def add_rows(self, rows: Sequence[Row]) -> None:
        if not self.frames:
            self.header = _completed(self.header, rows, self._is_quoted)
        if rows or not self.frames:
            self._add(_block(rows, self.header, self._source, self._word))

    def add_frame(self, frame: pd.DataFrame) -> None:
        names = self.frames[0].columns
        beyond = frame.iloc[:, len(self.header) :]
        if frame.shape[1] < len(names) or any(cells.str.strip().ne("").any() for _, cells in beyond.items()):
            self.add_rows(list(zip(frame.index, frame.to_numpy().tolist(), strict=True)))  # which names the bad row
        else:
            self._add(frame.iloc[:, : len(names)].set_axis(names, axis=1))

    def _add(self, frame: pd.DataFrame) -> None:
        self.frames.append(frame)
        require_cells(sum(each.size for each in self.frames), self._source)


def _is_comment(cells: list[str], width: int) -> bool:
    """A spreadsheet's errors and numbered items begin with # too."""
    return cells[0].startswith("#") and len(cells) != width and not re.match(r"#(N/A|\S+!|\d)", cells[0])


def _completed(header: list[str], rows: Sequence[Row], is_quoted: bool) -> list[str]:
    """R's write.table gives the row names no heading. They count up from 1, or are quoted and all different."""
    unnamed = len(rows) > 1 and all(len(row) == len(header) + 1 and row[-1].strip() for _, row in rows)
    names = [row[0] for _, row in rows] if unnamed else []
    are_names = names == [str(n + 1) for n in range(len(rows))] or (is_quoted and len(set(names)) == len(rows))
    return ["", *header] if unnamed and are_names else header


def _block(rows: Sequence[Row], header: list[str], source: str, word: str) -> pd.DataFrame:
    width = max(place for place, name in enumerate(header, 1) if name.strip())
    for number, row in rows:
        if len(row) != width and (len(row) < width or filled(row[len(header) :])):
            raise InputError(f"{source}, {word} {number}: {len(row)} cells, but the header has {width}")
    return pd.DataFrame([row[:width] for _, row in rows], [n for n, _ in rows], header[:width], dtype="string")


def _start_of_notes(rows: Sequence[Row], header: list[str], header_number: int) -> int:
    """Notes are words that do not fit the table's shape. A last row that is merely cut short or mistyped is not one."""
    start, numbers = len(rows), [header_number, *(number for number, _ in rows)]
    for index in range(len(rows) - 1, max(0, len(rows) - SEARCHED_ROWS), -1):
        row, cells = rows[index][1], filled(rows[index][1])
        if re.fullmatch(LABEL, cells[0]):
            if len(row) >= len(header):
                continue  # its values will tell whether it is a summary
        else:
            above = [earlier for _, earlier in rows[max(0, index - 500) : index]]
            repeats = any(
                cell in cells and cell == other for each in above for cell, other in zip(row, each, strict=False)
            )
            figures = sum(bool(re.fullmatch(NUMERAL, cell)) or cell.casefold() in MISSING for cell in cells)
            if repeats or 2 * figures >= len(cells) or re.match(r"[-+−.]?\d", cells[0]):
                break
            marked = numbers[index + 1] > numbers[index] + 1 or cells[0][0] in "#*" or ":" in cells[0]
            ragged = len(row) != len(header) or 2 * len(cells) <= len(header)
            if not marked and not (ragged and " " in " ".join(cells)):
                continue  # part of the notes only if a line above begins them
        start = index
    return start

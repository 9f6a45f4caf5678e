"""Splitting lines into cells. Python's reader defines the result, and Arrow's takes over where the two must agree."""

import csv
import re
from collections.abc import Iterator
from typing import Self

import numpy as np
import pandas as pd

from torchbnp.data.reading.layout.grid import Row

STRETCH = 4_000_000  # characters that go to Arrow at a time
ROWS_AT_EACH_END = 600  # are left to Python, since they may hold a header or notes

_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)?")


class Lines:
    """A text's lines with their endings, which can also be taken many at a time."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.number = 0  # of the last line taken

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> str:
        found = _LINE.match(self.text, self.position)
        if not found or not found[0]:
            raise StopIteration
        self.skip(len(found[0]), 1)
        return found[0]

    def skip(self, characters: int, lines: int) -> None:
        self.position += characters
        self.number += lines

    def stretch_before(self, end: int) -> str:
        """The next lines, whole, without taking them."""
        stop = self.text.rfind("\n", self.position, min(end, self.position + STRETCH))
        return self.text[self.position : stop + 1]

    def start_of_last(self, count: int) -> int:
        start = len(self.text)
        for _ in range(count):
            start = max(self.text.rfind("\n", 0, start), 0)
        return start


def split_rows(lines: Lines, delimiter: str) -> Iterator[Row | pd.DataFrame]:
    """Rows one at a time, and long regular stretches of them as frames indexed by their lines' numbers."""
    source = map(str.strip, lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    tail = lines.start_of_last(ROWS_AT_EACH_END)
    irregular_until = 0
    for count, cells in enumerate(reader):
        yield lines.number, cells
        while count >= ROWS_AT_EACH_END and cells and irregular_until <= lines.position < tail:
            stretch = lines.stretch_before(tail)
            frame = _regular_rows(stretch, delimiter, len(cells)) if stretch else None
            if frame is None:
                irregular_until = lines.position + (len(stretch) or STRETCH)
            else:
                yield frame.set_axis(np.arange(len(frame)) + lines.number + 1)
                lines.skip(len(stretch), len(frame))


def _regular_rows(stretch: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """None unless each line is one row of this width, and none is empty or a comment."""
    import pyarrow
    from pyarrow import csv as arrow_csv

    if not _splits_plainly(stretch, delimiter):
        return None
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            pyarrow.BufferReader(stretch.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * STRETCH),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string()), check_utf8=False),
        )
    except pyarrow.ArrowInvalid:
        return None
    frame = table.to_pandas(types_mapper=lambda _: pd.StringDtype())
    return None if _has_row_without_data(frame) else frame


def _splits_plainly(stretch: str, delimiter: str) -> bool:
    """Whether quotation marks only enclose whole cells within a line, and no cells are aligned by runs of spaces."""
    from pyarrow import compute

    if delimiter == " " and compute.match_substring_regex(stretch, r"^ |\n |  | [\r\n]|\t").as_py():
        return False
    ends = rf"\x{ord(delimiter):02x}\r\n"
    cell = rf'"(?:[^"\r\n]|"")*"|[^"{ends}]*'
    return '"' not in stretch or compute.match_substring_regex(stretch, rf"^(?:(?:{cell})[{ends}])*$").as_py()


def _has_row_without_data(frame: pd.DataFrame) -> bool:
    if frame.iloc[:, 0].str.lstrip().str.startswith("#").any():
        return True
    blank = np.ones(len(frame), bool)
    for _, cells in frame.items():
        blank &= cells.str.strip().eq("").to_numpy(bool)
        if not blank.any():
            return False
    return True

"""The one reader: text, workbooks, Arrow's files and those of R, Stata, SPSS and SAS, told apart by their content."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import Code
from torchbnp.data.reading.formats.archives import member_of
from torchbnp.data.reading.formats.arrow import feather_frame, parquet_frame
from torchbnp.data.reading.formats.datras import aged_fish, without_invalid
from torchbnp.data.reading.formats.delimited import delimited_frame
from torchbnp.data.reading.formats.exchange import is_exchange
from torchbnp.data.reading.formats.labelled import format_of, read_labelled
from torchbnp.data.reading.formats.r_files import r_frames
from torchbnp.data.reading.formats.shared import choose_table, numbered, parsing
from torchbnp.data.reading.formats.text import decode, read_bytes
from torchbnp.data.reading.formats.workbooks import workbook_frame
from torchbnp.data.reading.layout.header import header_score
from torchbnp.data.reading.layout.stray_rows import without_stray_rows
from torchbnp.data.reading.layout.summary_rows import without_summary_rows
from torchbnp.data.reading.limits import MOST_BYTES, require_size
from torchbnp.data.reading.settings import Reading
from torchbnp.data.reading.table import Findings, Table

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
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
        frame, source = workbook_frame(content, source, columns, name, findings)
        frame = without_stray_rows(frame, word, findings, declared)
    elif content.startswith(b"PAR1"):
        frame = parquet_frame(content, source)
    elif content.startswith((b"ARROW1", b"FEA1")):
        frame = feather_frame(content, source)
    elif kind := format_of(content):
        with parsing(source, kind):
            use_labels = reading.value_labels is not False
            frame = numbered(read_labelled(content, kind, path, use_labels, reading.encoding, findings))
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
    with parsing(source, "a workbook or an archive"):
        member = member_of(content, source, name)
    if not member:
        return content, source, name
    require_size(len(member[0]), source)
    is_used = name and name.casefold() in member[1].casefold()
    return _unpacked(member[0], source), f"{source}, file '{member[1]}'", None if is_used else name


def _from_r(
    content: bytes, source: str, columns: Sequence[str], name: str | None, use_labels: bool, findings: Findings
) -> pd.DataFrame:
    with parsing(source, "an R file"):
        frames = r_frames(content, use_labels)
    if not frames:
        raise InputError(f"{source} holds no data frame")
    scores = {key: header_score([list(frame.columns)], columns)[0] for key, (frame, _) in frames.items()}
    frame, own = frames[choose_table(scores, name, source, "data frame")]
    findings.value_labels |= own.value_labels
    findings.notes |= own.notes
    return numbered(frame)


def _unpacked(content: bytes, source: str) -> bytes:
    for mark, packer in _PACKERS.items():
        if content.startswith(mark):
            with parsing(source, "a compressed file"), packer.open(io.BytesIO(content)) as file:
                content = file.read(MOST_BYTES + 1)
            require_size(len(content), source)
    return content

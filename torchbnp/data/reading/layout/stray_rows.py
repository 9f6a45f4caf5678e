"""Rows that stand among the data but are none: further rows of the header, its repeats, and a second table below."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.reading.cells.missing_codes import WORDS
from torchbnp.data.reading.cells.numerals import NUMERAL
from torchbnp.data.reading.column_types import code_key
from torchbnp.data.reading.table import MISSING, Findings

FIRST_ROWS, LAST_ROWS, SAMPLED_ROWS, SAMPLED_COLUMNS = 3, 200, 200, 200
USUALLY = 0.9

_UNIT = re.compile(
    r"[(\[].*[)\]]|[%‰°]\w?|[µμumcdknp]?(m|g|l|s|mol|pa|w|j|hz|v)[²³23]?(/.{1,12})?|units?|years?|yrs?|days?|months?|"
    r"hours?|h|min|sec|ha|t|ppm|ppb|psu|usd|eur|lbs?|ft|in|degc",
    re.IGNORECASE,
)
_NOT_DETECTED = re.compile(r"[<>≤≥].*|nd|bdl|lod", re.IGNORECASE)
_FOOTNOTE = re.compile(r"(\d{1,2}|[a-z])[).:]\s+\S|[*†‡]|\(\w\)\s+\S")


def without_stray_rows(
    frame: pd.DataFrame, word: str, findings: Findings, declared: Collection[object]
) -> pd.DataFrame:
    """frame: of text, indexed by the numbers of its lines. declared: levels and codes, which mark a row as data."""
    if len(frame) <= FIRST_ROWS:
        return frame
    keys: set[object] = set(map(code_key, declared))
    kinds = (
        ("repeated headers", "repeat the header", _repeats_of_header),
        ("further header rows", "were taken as part of the header, such as its units", _header_rows),
        ("closing notes", "were taken as notes or as a second table", _closing_block),
    )
    for kind, what, find in kinds:
        rows = find(frame, keys)
        if len(rows):
            quoted = "; ".join(" ".join(filter(None, _text(frame.iloc[[row]])[0])) for row in rows[:4])
            findings.warn(
                f"{len(rows)} {word}(s) from {word} {frame.index[rows[0]]} on {what}, not data: '{quoted:.150}'."
            )
            findings.skip(kind, findings.skipped.get(kind, 0) + len(rows))
            frame = frame.drop(frame.index[rows])
    return frame


def _repeats_of_header(frame: pd.DataFrame, _keys: set[object]) -> NDArray[np.int64]:
    named = [j for j, name in enumerate(frame.columns) if name.strip() and not re.fullmatch(NUMERAL, name.strip())]
    rows = np.arange(len(frame) if named else 0)
    for j in named:
        rows = rows[(frame.iloc[rows, j].str.strip() == frame.columns[j].strip()).to_numpy(bool)]
        if not len(rows):
            break
    # With one column of words, its name may well be one of them.
    return rows if len(named) > 1 or (len(rows) and _numeric_columns(_sample(frame)).all()) else rows[:0]


def _header_rows(frame: pd.DataFrame, keys: set[object]) -> NDArray[np.int64]:
    first, sample = _text(frame.iloc[:FIRST_ROWS]), _sample(frame.iloc[FIRST_ROWS:])
    for count, row in enumerate(first, 1):
        if all(cell.startswith('{"ImportId"') for cell in row):  # the last line of a Qualtrics header
            return np.arange(count)
    is_numeric, is_filled, count = _numeric_columns(sample), (sample != "").mean(0) >= USUALLY, 0
    for row in first:
        words = [cell for cell in row[is_numeric] if _is_value(cell)]
        is_data = any(re.fullmatch(NUMERAL, c) or _NOT_DETECTED.fullmatch(c) or code_key(c) in keys for c in words)
        lacks_labels = not all(map(_is_value, row[is_filled & ~is_numeric]))
        if not words or is_data or not (lacks_labels or len(set(words)) > 1 or all(map(_UNIT.fullmatch, words))):
            break
        count += 1
    return np.arange(count)


def _closing_block(frame: pd.DataFrame, keys: set[object]) -> NDArray[np.int64]:
    """After an empty line: footnotes, or a title over rows that do not have the table's shape."""
    after_gap = np.flatnonzero(np.diff(frame.index) > 1) + 1
    for start in after_gap[after_gap > max(FIRST_ROWS, len(frame) - LAST_ROWS)] if frame.shape[1] > 1 else ():
        above, block = _sample(frame.iloc[:start]), _text(frame.iloc[start:])
        is_filled, is_numeric = (above != "").mean(0) >= USUALLY, _numeric_columns(above)
        alone = [cell for cell in block[0] if cell]
        if len(alone) != 1 or is_filled.sum() < 2 or code_key(alone[0]) in keys or (above == alone[0]).any():
            continue
        is_note = _FOOTNOTE.match(alone[0]) or re.search(r"[^\W\d]{2}.*[ :]", alone[0])
        lacks_column = (block[1:, is_filled] == "").all(0).any()
        has_header = len(block) > 2 and is_numeric.any() and not _numeric_columns(block[1:2])[is_numeric].any()
        if is_note and (lacks_column or has_header):
            return np.arange(start, len(frame))
    return np.arange(0)


def _sample(frame: pd.DataFrame) -> NDArray[np.object_]:
    return _text(frame.iloc[:: 1 + len(frame) // SAMPLED_ROWS])


def _text(rows: pd.DataFrame) -> NDArray[np.object_]:
    return np.vectorize(str.strip, otypes=[object])(rows.iloc[:, :SAMPLED_COLUMNS].to_numpy(object))


def _is_value(cell: str) -> bool:
    return cell.casefold() not in MISSING | WORDS


def _numeric_columns(cells: NDArray[np.object_]) -> NDArray[np.bool_]:
    values = [[cell for cell in column if _is_value(cell)] for column in cells.T]
    return np.array(
        [bool(own) and sum(bool(re.fullmatch(NUMERAL, c)) for c in own) >= USUALLY * len(own) for own in values]
    )

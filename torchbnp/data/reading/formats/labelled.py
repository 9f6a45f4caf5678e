"""The files of Stata, SPSS and SAS, with their value labels and missing codes."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.cells.typed import with_labels
from torchbnp.data.reading.limits import require_cells
from torchbnp.data.reading.table import Findings

# How each begins, with pyreadstat's name for it.
FORMATS = {
    "a Stata file": (re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"), "dta"),
    "an SPSS file": (re.compile(rb"\$FL[23]@"), "sav"),
    "a SAS data set": (re.compile(rb"\x00{12}\xc2\xea\x81\x60"), "sas7bdat"),
    "a SAS transport file": (re.compile(rb"HEADER RECORD\*{7}LIB"), "xport"),
}
XPORT_RECORD = 80
SPSS_SECONDS_TO_1970 = 12_219_379_200  # from 14 October 1582


def format_of(content: bytes) -> str | None:
    return next((name for name, (start, _) in FORMATS.items() if start.match(content)), None)


def read_labelled(
    content: bytes, kind: str, path: Path, use_labels: bool, encoding: str | None, findings: Findings
) -> pd.DataFrame:
    """Codes that the file declares missing are missing."""
    import pyreadstat

    if FORMATS[kind][1] == "xport" and len(content) % XPORT_RECORD:  # it states no number of rows
        raise InputError(f"{path} is cut short: {kind} is made of whole records of {XPORT_RECORD} bytes")
    read = getattr(pyreadstat, f"read_{FORMATS[kind][1]}")
    options: dict[str, Any] = {"encoding": encoding} if encoding else {}
    _, described = read(io.BytesIO(content), metadataonly=True, **options)
    require_cells((described.number_rows or 0) * described.number_columns, str(path))
    frame, described = read(io.BytesIO(content), **options)
    labels = described.variable_value_labels
    catalogues = [
        each for each in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if each.is_file()
    ]
    if "SAS" in kind and catalogues:
        formats = pyreadstat.read_sas7bcat(str(catalogues[0]), **options)[1].value_labels
        labels = {name: formats[each] for name, each in described.original_variable_types.items() if each in formats}
    for name, layout in described.original_variable_types.items():
        if pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = _as_dates(frame[name], str(layout), FORMATS[kind][1])
    for name, own in labels.items():
        if pd.api.types.is_numeric_dtype(frame[name].infer_objects()):
            findings.value_labels[name] = {code: label for code, label in own.items() if not isinstance(code, str)}
            if use_labels:
                frame[name], note = with_labels(frame[name], findings.value_labels[name])
                findings.notes |= {name: note} if note else {}
    return frame


def _as_dates(values: pd.Series, layout: str, extension: str) -> pd.Series:
    """For the formats of dates that pyreadstat leaves as numbers. A period stands as its first day."""
    if extension == "dta" and (found := re.match(r"%-?t([wmqh])", layout)):
        per_year = {"w": 52, "m": 12, "q": 4, "h": 2}[found[1]]
        years, parts = 1960 + values // per_year, values % per_year
        months = 1 if per_year == 52 else 1 + parts * (12 // per_year)
        starts = pd.to_datetime(pd.DataFrame({"year": years, "month": months, "day": 1}), errors="coerce")
        return starts + pd.to_timedelta(7 * parts * (per_year == 52), unit="D")
    if extension == "sav" and re.match("MOYR|QYR|WKYR", layout):
        return pd.to_datetime(values - SPSS_SECONDS_TO_1970, unit="s")
    if extension in ("sas7bdat", "xport") and re.match("MONYY|YYMON|YYMM|MMYY|YYQ|WORDDAT|WEEKDAT", layout):
        return pd.to_datetime(values, unit="D", origin="1960-01-01")
    return values

"""The files of Stata, SPSS and SAS, with their value labels and missing codes."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchbnp.data.reading.layouts import require_cells
from torchbnp.data.reading.table import Findings
from torchbnp.errors import InputError

# How each begins, with pyreadstat's name for it.
FORMATS = {
    "a Stata file": (re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"), "dta"),
    "an SPSS file": (re.compile(rb"\$FL[23]@"), "sav"),
    "a SAS data set": (re.compile(rb"\x00{12}\xc2\xea\x81\x60"), "sas7bdat"),
    "a SAS transport file": (re.compile(rb"HEADER RECORD\*{7}LIB"), "xport"),
}
XPORT_RECORD = 80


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
    for name, own in labels.items() if use_labels else ():
        frame[name] = _with_labels(frame[name], own, findings)
    return frame


def _with_labels(codes: pd.Series, labels: Mapping[Any, str], findings: Findings) -> pd.Series:
    """A column whose every code has a label of its own becomes a factor, in the codes' order."""
    present = codes.dropna().unique()
    if not len(present) or not pd.api.types.is_numeric_dtype(codes.infer_objects()):
        return codes
    levels = {
        code: labels[code]
        for code in sorted(each for each in labels if not isinstance(each, str))
        if min(present) <= code <= max(present)
    }
    if set(present) <= set(levels) and len(set(levels.values())) == len(levels):
        return codes.map(levels).astype(pd.CategoricalDtype(list(levels.values()), ordered=True))
    if used := [f"{code:g} ({label})" for code, label in levels.items() if code in present]:
        findings.notes[str(codes.name)] = (
            f"Column '{codes.name}' is read as numbers, since not every code has a label of its own. It has "
            f"{', '.join(used[:5])}; list any that stand for no answer under data.missing."
        )
    return codes

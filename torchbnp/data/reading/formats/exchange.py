"""The tables of an ICES DATRAS exchange file: HH (hauls), HL (catch at length) and CA (aged fish), in any order."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.limits import require_cells
from torchbnp.data.reading.table import header_key

CONTENTS = {"CA": "aged fish", "HH": "hauls", "HL": "catch at length"}
MADE_COLUMNS = ("Haul", "LengthCm", "Count", "Mature", "Raising")

_HEADER = re.compile(r'^[ "]*Record(?:Type|Header)[ "]*([,;\t])[^\r\n]*', re.IGNORECASE | re.MULTILINE)


def is_exchange(text: str, columns: Sequence[str]) -> bool:
    """One of its tables alone is read as any other, unless the `columns` ask for what only a whole file gives."""
    if not _HEADER.search(text, 0, 10_000):
        return False
    headers = {found[0].strip() for found in _HEADER.finditer(text)}
    named = set(map(header_key, re.split('[,;\t"]', min(headers))))
    return len(headers) > 1 or bool(set(map(header_key, columns)) & set(map(header_key, MADE_COLUMNS)) - named)


def stacked_tables(text: str, source: str) -> dict[str, pd.DataFrame]:
    """Each table's text cells, indexed by the numbers of their lines."""
    first = _HEADER.search(text)
    if not first:
        raise InputError(f"{source} is not a DATRAS exchange file: no header begins with RecordType")
    require_cells(text.count(first[1]), source)
    blocks: dict[tuple[str, tuple[str, ...]], dict[int, list[str]]] = defaultdict(dict)
    header: tuple[str, ...] = ()
    reader = csv.reader(io.StringIO(text.rstrip("\x1a"), newline=""), delimiter=first[1], skipinitialspace=True)
    try:
        for row in reader:
            kind = row[0].strip().upper() if row else ""
            if kind in ("RECORDTYPE", "RECORDHEADER"):
                header = tuple(name.strip() for name in row[: max(j for j, name in enumerate(row, 1) if name.strip())])
            elif header and "".join(row).strip():
                if len(row) < len(header) or "".join(row[len(header) :]).strip():
                    cause = "; the file seems to be cut short" * (len(row) < len(header))
                    problem = f"{len(row)} cells, but its table's header has {len(header)}{cause}"
                    raise InputError(f"{source}, line {reader.line_num}: {problem}")
                blocks[kind, header][reader.line_num] = row[: len(header)]
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}") from None

    parts = defaultdict(list)
    for (kind, header), rows in blocks.items():
        parts[kind].append(pd.DataFrame(list(rows.values()), list(rows), list(header), dtype="string"))
    for kind, content in CONTENTS.items():
        if kind not in parts:
            raise InputError(
                f"{source} has no {kind} records ({content}). Either it is cut short, or it was downloaded without "
                "them: ask DATRAS for HH, HL and CA together"
            )
    return {kind: pd.concat(parts[kind]) for kind in CONTENTS}

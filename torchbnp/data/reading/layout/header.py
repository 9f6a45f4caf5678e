"""Finding the header among a file's first rows."""

from collections import Counter
from collections.abc import Sequence

from torchbnp.data.reading.table import header_key

SEARCHED_ROWS = 60  # at each end, for the header and for notes
SEARCHED_FOR_HEADER = 2000  # if the first of those name none of the columns


def header_score(rows: Sequence[Sequence[str]], columns: Sequence[str]) -> tuple[int, int]:
    """How many of the columns the best row names, and its position. Failing any, the first row of the usual width."""
    wanted, widths = set(map(header_key, columns)), [len(filled(row)) for row in rows]
    usual = Counter(filter(None, widths)).most_common(1)
    scores = [
        (
            len(wanted & names_in(completed_from_above(rows, position))) if wanted & names_in(row) else 0,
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
    if len(above) != len(row) or len(filled(above)) < 2:
        return list(row)
    return [cell if cell.strip() else upper for cell, upper in zip(row, above, strict=True)]


def names_in(row: Sequence[str]) -> set[str]:
    """NumPy writes its header as a comment."""
    return {*map(header_key, row), *(header_key(cell.lstrip("# ")) for cell in row[:1])}


def filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]

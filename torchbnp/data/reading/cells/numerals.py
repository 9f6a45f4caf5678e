"""Numbers as people write them."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_SPACERS = "'’ \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
NUMERAL = rf"[-+−]?[.,]?\d[\d.,{_SPACERS}]*([eE][-+]?\d+)?"  # whatever its decimal mark


def parse_numbers(text: pd.Series, decimal: str) -> NDArray[np.float64]:
    """NaN where a cell is missing, or is no number with this decimal mark. Thousands must come in threes."""
    values = np.full(len(text), np.nan)
    is_plain = text.str.fullmatch(r"-?[0-9]+(\.[0-9]+)?" if decimal == "." else "-?[0-9]+", na=False).to_numpy(bool)
    values[is_plain] = _as_floats(text[is_plain])
    if not is_plain.all():
        values[~is_plain] = _parse_any(text[~is_plain], decimal)
    return values


def _parse_any(text: pd.Series, decimal: str) -> NDArray[np.float64]:
    other = {".": ",", ",": "."}[decimal]
    if text.str.contains("[０-９]", na=False).any():
        text = text.str.translate({wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)})
    if text.str.contains(r"[-−)]$", na=False).any():  # accountants write −0.85 as (0.85) or 0.85-
        text = text.str.replace(r"^\((.*)\)$", r"-\1", regex=True).str.replace(r"^(.*)[-−]$", r"-\1", regex=True)
    whole, fraction = rf"([0-9]+|[1-9][0-9]{{0,2}}([{other}{_SPACERS}][0-9]{{3}})+)", rf"[{decimal}][0-9]"
    valid = text.str.fullmatch(rf"[-+−]?({whole}({fraction}*)?|{fraction}+)([eE][-+]?[0-9]+)?", na=False).to_numpy(bool)
    plain = text[valid]
    if plain.str.contains(f"[−,{other}{_SPACERS}]").any():
        plain = plain.str.replace(f"[{other}{_SPACERS}]", "", regex=True).str.replace(",", ".").str.replace("−", "-")
    values = np.full(len(text), np.nan)
    values[valid] = _as_floats(plain)
    return values


def _as_floats(text: pd.Series) -> NDArray[np.float64]:
    """Arrow rounds correctly, where pandas' own parser can be a unit off in the last place."""
    import pyarrow

    return np.asarray(pyarrow.array(text, pyarrow.large_string()).cast(pyarrow.float64()))


def proves_point(text: pd.Series) -> bool:
    """Whether some cell, such as 1.25, has a point that cannot stand between thousands."""
    return bool(text.str.fullmatch(r"-?[0-9]+\.([0-9]{1,2}|[0-9]{4,})", na=False).any())


def marks_shown(text: pd.Series) -> set[str]:
    """The decimal marks that some cell proves, by being a number with one of them alone."""
    text = text[text.str.contains("[.,]", na=False)]
    point, comma = (~np.isnan(parse_numbers(text, mark)) for mark in ".,")
    return {mark for mark, alone in ((".", point & ~comma), (",", comma & ~point)) if alone.any()}


def mixes_thousands(text: pd.Series) -> bool:
    """Whether cells such as 1.687 stand beside whole numbers that are far larger, or that lack their padding zeros."""
    dotted = text[text.str.fullmatch(r"[-+−]?[1-9][0-9]{0,2}\.[0-9]{3}", na=False)]
    whole = np.abs(parse_numbers(text[text.str.fullmatch(r"[-+−]?[1-9][0-9]{0,2}", na=False)], "."))
    if dotted.empty or not len(whole):
        return False
    return bool(dotted.str.endswith("0").any() or whole.max() > 3 * np.abs(parse_numbers(dotted, ".")).min())

"""What a typed file knows of a column beyond its values: its value labels, and its precision."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.data.reading.column_types import Code, code_key

ValueLabels = Mapping[float, str]


def with_labels(codes: pd.Series, labels: ValueLabels) -> tuple[pd.Series, str | None]:
    """A column whose every code has a label of its own becomes a factor, in the codes' order. Else there is a note."""
    present = codes.dropna().unique()
    levels = {code: labels[code] for code in sorted(labels) if len(present) and min(present) <= code <= max(present)}
    if len(present) and set(present) <= set(levels) and len(set(levels.values())) == len(levels):
        return codes.map(levels).astype(pd.CategoricalDtype(list(levels.values()), ordered=True)), None
    used = [f"{code:g} ({label})" for code, label in levels.items() if code in present]
    note = (
        f"Column '{codes.name}' is read as numbers, since not every code has a label of its own. It has "
        f"{', '.join(used[:5])}; list any that stand for no answer under data.missing."
    )
    return codes, note if used else None


def other_names(codes: Iterable[Code], labels: ValueLabels) -> list[Code]:
    """The label of each of these that is a code, and the code of each that is a label."""
    keys = set(map(code_key, codes))
    return [
        *(label for code, label in labels.items() if code in keys),
        *(code for code, label in labels.items() if code_key(label) in keys),
    ]


def as_stored(number: Any, values: Any) -> Any:
    """A user's number as a single-precision column holds it, so that its 0.3 is that column's 0.3."""
    values = np.asarray(values, float)
    with np.errstate(over="ignore"):
        rounded = float(np.float32(number))
        is_single = rounded != number and np.array_equal(values, values.astype(np.float32), equal_nan=True)
    return rounded if is_single and (values == rounded).any() else number

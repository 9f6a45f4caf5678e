"""What the types of column with levels share: reading their codes, and showing their labels."""

from typing import Any

import numpy as np
import pandas as pd

from torchbnp.data.reading.cells.labels import as_typed
from torchbnp.data.reading.column_types import MOST_LEVELS, ColumnType, code_key
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats


class LevelColumn(Column):
    """A recorded value is the index of its level."""

    def read(self, table: Table) -> Floats:
        return _level_indices(table, self.name, self.declared)

    def labelled(self, recorded: Floats) -> pd.Categorical:
        codes = np.nan_to_num(recorded, nan=-1).astype(int)
        return pd.Categorical.from_codes(codes, self.labels, ordered=self.is_ordinal)

    def notes(self) -> list[str]:
        return [f"{self.declared.type}, {len(self.labels)} levels"]

    def counted_levels(self, present: Floats) -> list[str]:
        """Each level, with the codes that it collects and its number of rows."""
        levels = self.declared.levels
        counts = np.bincount(present.astype(int), minlength=len(self.labels))
        names = [
            f"{label} [{', '.join(map(str, levels[str(label)]))}]" if isinstance(levels, dict) else label
            for label in self.labels
        ]
        return [f"{name}\N{NO-BREAK SPACE}({count:,})" for name, count in zip(names, counts, strict=True)]


def _level_indices(table: Table, name: str, declared: ColumnType) -> Floats:
    levels = declared.levels or []
    groups = levels.values() if isinstance(levels, dict) else [[code] for code in levels]
    # Labels are read too, unless they are also codes, so that a table of results can be read back.
    index: dict[Any, float] = {code_key(label): level for level, label in enumerate(levels) if isinstance(label, str)}
    index |= {code_key(code): level for level, codes in enumerate(groups) for code in codes}
    spelled = {as_typed(code): level for level, codes in enumerate(groups) for code in codes if isinstance(code, str)}
    for text, level in spelled.items():
        if index[code_key(text)] != level:  # levels that differ only in case must be spelt exactly
            index[code_key(text)] = np.nan
    for code, label in table.value_labels(name).items():
        for known, other in ((code, code_key(label)), (code_key(label), code)):
            if known in index:
                index.setdefault(other, index[known])
    cells = table.cells(name, declared.codes)
    found = {code: spelled.get(as_typed(code), index.get(code_key(code), np.nan)) for code in cells.dropna().unique()}
    values = cells.map(found).to_numpy(dtype=float, na_value=np.nan)
    codes = ", ".join(map(str, declared.codes[: 2 * MOST_LEVELS]))
    problem = f"is not one of the codes {codes}; add it to 'levels', or to data.missing if it means unknown"
    table.require(name, ~np.isnan(values) | cells.isna().to_numpy(), problem)
    return values

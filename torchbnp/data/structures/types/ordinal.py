"""Levels in order, binary ones included. Each is an interval of a latent value, between its cut-offs."""

import numpy as np

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import MOST_LEVELS, ColumnType, as_code, code_key
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import SPAN, Column, Floats
from torchbnp.data.structures.level_column import LevelColumn
from torchbnp.data.structures.mixed_scales import has_two_code_scales


class Ordinal(LevelColumn):
    options = ("levels", "cutoffs")
    place = 1
    is_ordinal = True
    latent_prefix = "latent "

    @classmethod
    def settle(cls, table: Table, name: str, declared: ColumnType) -> tuple[Column, list[str]]:
        levels = declared.levels or _levels_in(table, name)
        count = len(levels)
        cutoffs = declared.cutoffs or ((np.arange(1, count) - count / 2) * SPAN / count).tolist()
        # The outer levels count as wide as the inner ones, so the scale is defined for any number of levels.
        span = (cutoffs[-1] - cutoffs[0]) * count / (count - 2) if count > 2 else SPAN
        settled = ColumnType(type="ordinal", levels=levels, cutoffs=cutoffs)
        return cls(name, settled, (cutoffs[0] + cutoffs[-1]) / 2, span / SPAN), []

    def bounds(self, known: Floats) -> tuple[Floats, Floats]:
        return self.edges[known.astype(int)], self.edges[known.astype(int) + 1]

    def to_recorded(self, standard: Floats) -> Floats:
        return np.searchsorted(self.edges[1:-1], standard).astype(float)

    def moments(self, recorded: Floats) -> tuple[float, float]:
        return 0.0, 1.0

    def contents(self, present: Floats) -> str:
        return f"levels in order {', '.join(self.counted_levels(present))}"


def _levels_in(table: Table, name: str) -> list[int | float | str]:
    dtype = table.column(name).dtype
    if getattr(dtype, "ordered", False):
        cells = table.cells(name, dtype.categories)
        if table.value_labels(name):
            table.refuse_labels(name, cells)
        # A category that has cells, but none that is not missing, was named as a missing code.
        hidden = set(table.column(name)[cells.isna().to_numpy()].dropna())
        return [as_code(category) for category in dtype.categories if category not in hidden]
    keys = {code_key(code) for code in table.cells(name).dropna().unique()}
    numbers = sorted(key for key in keys if isinstance(key, float))
    if len(numbers) < len(keys):
        words = ", ".join(sorted(map(str, keys))[:10])
        raise InputError(f"{table.source}: column '{name}' holds words ({words}); list its 'levels' in order")
    table.refuse_codes(name, table.cells(name).map(code_key, na_action="ignore").to_numpy(float, na_value=np.nan), True)
    if not 2 <= len(numbers) <= MOST_LEVELS:
        raise InputError(
            f"{table.source}: ordinal column '{name}' has {len(numbers)} distinct value(s), and needs 2 to "
            f"{MOST_LEVELS}; list its 'levels'"
        )
    levels: list[int | float | str] = [int(number) if number.is_integer() else number for number in numbers]
    if has_two_code_scales(numbers):
        raise InputError(
            f"{table.source}: column '{name}' has the codes {', '.join(map(str, levels))}, which look like separate "
            "scales, so their size need not be their order. Give its 'levels', each with the codes that it collects, "
            "as in levels: {immature: [1, 61], mature: [2, 62]}"
        )
    return levels

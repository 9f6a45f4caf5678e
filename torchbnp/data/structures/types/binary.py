"""Two levels, which may be words. Once they are known it is an ordinal column."""

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import ColumnType, as_code, code_key
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.types.ordinal import Ordinal


class Binary(Ordinal):
    """Unless the levels are given, they are in a categorical column's order, or else sorted: no before yes."""

    @classmethod
    def settle(cls, table: Table, name: str, declared: ColumnType) -> tuple[Column, list[str]]:
        ordinal = ColumnType(type="ordinal", levels=declared.levels or _words_in(table, name), cutoffs=declared.cutoffs)
        column, warnings = Ordinal.settle(table, name, ordinal)
        if len(column.labels) > 2:
            raise InputError(f"column '{name}' has {len(column.labels)} levels, so it is ordinal and not binary")
        return column, warnings


def _words_in(table: Table, name: str) -> list[int | float | str] | None:
    """None for numbers, and for an ordered categorical, which are read as for any ordinal column."""
    cells, dtype = table.cells(name).dropna(), table.column(name).dtype
    words = {code_key(cell): as_code(cell) for cell in cells.unique()}
    if getattr(dtype, "ordered", False) or all(isinstance(key, float) for key in words):
        return None
    table.refuse_labels(name, table.labels(name))
    if len(words) != 2:
        shown = ", ".join(sorted(map(str, words.values()))[:10])
        raise InputError(f"{table.source}: column '{name}' should have two levels, and has {len(words)}: {shown}")
    places = {code_key(category): place for place, category in enumerate(getattr(dtype, "categories", []))}
    return [words[key] for key in sorted(words, key=lambda key: (places.get(key, 0), str(key)))]

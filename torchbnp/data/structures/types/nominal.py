"""Levels in no order, each with its own probability within a component."""

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import MOST_LABELS, ColumnType, code_key
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.covariates import read_factor
from torchbnp.data.structures.level_column import LevelColumn

MOST_SHOWN = 12


class Nominal(LevelColumn):
    options = ("levels",)
    most_levels = MOST_LABELS
    place = 3
    is_discrete = True

    @classmethod
    def settle(cls, table: Table, name: str, declared: ColumnType) -> tuple[Column, list[str]]:
        if not declared.levels:
            declared = declared.model_copy(update={"levels": _labels_in(table, name)})
        return cls(name, declared, 0.0, 1.0), []

    def bounds(self, known: Floats) -> tuple[Floats, Floats]:
        return known, known + 1

    def contents(self, present: Floats) -> str:
        levels = self.counted_levels(present)
        more = f" and {len(levels) - MOST_SHOWN:,} more" if len(levels) > MOST_SHOWN else ""
        return ", ".join(levels[:MOST_SHOWN]) + more


def _labels_in(table: Table, name: str) -> list[str]:
    labels = list(read_factor(table, name).categories)
    if not 2 <= len(labels) <= MOST_LABELS:
        found = f"is '{labels[0]}' in every row" if len(labels) < 2 else f"has {len(labels):,} labels"
        raise InputError(f"{table.source}: column '{name}' {found}, and needs 2 to {MOST_LABELS:,} different ones")
    numerals = [key for key in map(code_key, labels) if isinstance(key, float)]
    if len(set(numerals)) < len(numerals):
        raise InputError(f"{table.source}: column '{name}' has labels such as 01 and 1; make them differ otherwise")
    return labels

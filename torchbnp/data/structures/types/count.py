"""Counts of 0, 1, 2, …, which are negative binomial within a component."""

import numpy as np

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.numeric_column import NumberColumn


class Count(NumberColumn):
    place = 2
    is_discrete = True
    heap_remedy = (
        "A count column varies at least as much as a Poisson, and has no heap on one value. If it has few values, or "
        "they can be put into classes, declare it 'ordinal'."
    )

    @classmethod
    def settle(cls, table: Table, name: str, declared: ColumnType) -> tuple[Column, list[str]]:
        column = cls(name, declared, 0.0, 1.0)
        table.refuse_codes(name, column.numbers(table))
        if not np.nanmax(column.read(table)):
            raise InputError(f"{table.source}: column '{name}' is 0 in every row; leave it out of the model")
        return column, []

    def read(self, table: Table) -> Floats:
        counts = self.numbers(table)
        is_whole = (counts >= 0) & (counts == np.floor(counts)) & (counts < 2**53)
        problem = "is not a count of 0, 1, 2, …; list a missing code under data.missing, or declare it 'continuous'"
        table.require(self.name, is_whole | np.isnan(counts), problem)
        return counts

    def bounds(self, known: Floats) -> tuple[Floats, Floats]:
        return known, known + 1

    def contents(self, present: Floats) -> str:
        return f"counts {super().contents(present)}"

    def notes(self) -> list[str]:
        return ["count"]

"""Rows that each stand for several observations."""

import numpy as np
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table

MOST_OBSERVATIONS = 5_000_000


def read_counts(table: Table, name: str | None) -> NDArray[np.int64]:
    if name is None:
        return np.ones(len(table.frame), int)
    counts = table.numbers(name)
    table.require(name, ~np.isnan(counts), "is not a count: it is missing")
    table.require(name, (counts >= 0) & (counts == np.floor(counts)), "is not a count: a whole number from 0")
    if not 0 < counts.sum() <= MOST_OBSERVATIONS:
        raise InputError(f"column '{name}' sums to {counts.sum():,.0f}, and should be from 1 to {MOST_OBSERVATIONS:,}")
    return counts.astype(int)


def one_row_each(table: Table, name: str | None) -> Table:
    """Each row as often as its count. Copies cannot share the work: each has its own label and latent values."""
    if name is None:
        return table
    table.require_columns([name])
    counts = read_counts(table, name)
    table.drop(counts == 0, f"a count of 0 in column '{name}'", warn=False)
    return table.select(np.repeat(np.arange(len(counts)), counts))

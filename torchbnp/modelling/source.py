"""The record of what reading the data showed."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.data.reading.table import Table


@dataclass(frozen=True)
class Source:
    """Where the data came from, and what reading them showed."""

    name: str
    simulated: bool
    rows_read: int
    rows_used: int
    warnings: list[str]
    rows_dropped: dict[str, int] = field(default_factory=dict)  # by reason
    lines_skipped: dict[str, int] = field(default_factory=dict)  # that held no data, by kind
    rows_filtered: dict[str, int] = field(default_factory=dict)  # by the condition of `where` that they failed
    observations: int | None = None  # that the used rows stand for; None in stored fits that did not count them
    index: pd.Index | None = field(default=None, compare=False, repr=False)  # a DataFrame's, unless it is 0, 1, 2, …

    @classmethod
    def of(cls, table: Table, used: NDArray[np.int64], warnings: list[str]) -> "Source":
        """used: the position in the table of each observation's row."""
        found = table.findings
        counts = dict(found.dropped), dict(found.skipped), dict(found.filtered)
        source = cls(table.source, table.simulated, table.rows_read, 0, found.warnings + warnings, *counts)
        is_plain = table.index is None or table.index.equals(pd.RangeIndex(len(table.index)))
        return replace(source.using(used), index=None if is_plain else table.index)

    @property
    def size(self) -> int:
        return self.observations or self.rows_used

    def using(self, used: NDArray[np.int64]) -> "Source":
        return replace(self, rows_used=int(np.count_nonzero(np.bincount(used))), observations=len(used))

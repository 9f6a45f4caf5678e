"""What a fit hands to a report."""

from dataclasses import dataclass, field

import pandas as pd

Tables = dict[str, pd.DataFrame]


@dataclass
class Results:
    """Everything that a fit reports."""

    tables: Tables = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, other: "Results") -> None:
        self.tables |= other.tables
        self.metrics |= other.metrics
        self.warnings += other.warnings


@dataclass(frozen=True)
class Exhibit:
    """A small table for a report to print, whose cells are already text. It follows the figure named `after`."""

    after: str
    title: str
    caption: str
    table: pd.DataFrame

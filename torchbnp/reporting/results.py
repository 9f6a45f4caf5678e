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


def component_results(table: pd.DataFrame, limit: float = 1.05) -> Results:
    """Single components depend on the labels, so they have a warning of their own and no part in the verdict."""
    results = Results({"components": table.rename(columns={"rhat": "component_rhat"})})
    if (rhat := results.tables["components"].get("component_rhat", pd.Series([0])).max()) > limit:
        results.warnings.append(
            f"Single components have R-hats of up to {rhat:.2f}, so do not interpret the components table. The other "
            "results do not depend on which component is which."
        )
    return results

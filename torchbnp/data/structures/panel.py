"""Repeated measurements: rows of one exact response, each with its subject and covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import (
    complete_rows,
    read_covariates,
    read_factor,
    read_identifiers,
    without_unused_levels,
)
from torchbnp.data.structures.records import read_exact
from torchbnp.data.structures.regression import RegressionData


@dataclass(frozen=True)
class Panel(RegressionData):
    """The `frame` has the subject first, as a factor."""

    @property
    def subjects(self) -> list[str]:
        return list(self.frame.iloc[:, 0].cat.categories)

    @property
    def subject(self) -> NDArray[np.int64]:
        return self.frame.iloc[:, 0].cat.codes.to_numpy(np.int64)

    @property
    def standard(self) -> Floats:
        return self.response.columns[0].to_standard(self.response.recorded[:, 0])


def read_panel(
    table: Table,
    response: str,
    subject: str,
    covariates: Sequence[str],
    factors: Sequence[str] = (),
    mixture: bool = True,
) -> tuple[Panel, list[str]]:
    """Rows with a missing value are left out, and counted."""
    for name in {response, subject} & {*covariates, *factors}:
        raise InputError(f"column '{name}' is the response or the subject, so it cannot also be a covariate")
    table.require_columns([response, subject, *factors])
    labels = pd.DataFrame(
        {subject: read_identifiers(table, subject)} | {name: read_factor(table, name) for name in factors}
    )
    frame = labels.join(read_covariates(table, [name for name in covariates if name not in factors]))
    complete = complete_rows(table, frame.assign(**{response: table.numbers(response)}))
    records, warnings = read_exact(table.select(complete), [response], mixture)
    panel = Panel(replace(records, position=table.position[complete]), without_unused_levels(frame[complete]))
    if len(panel.subjects) < 2:
        raise InputError(f"{table.source}: column '{subject}' has one subject, and the model needs several")
    return panel, warnings

"""What a fit with a response tells `response_tables`, from which all their results follow."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from torch import Generator

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.covariates import is_factor, read_covariates_like
from torchbnp.distributions.responses import Responses
from torchbnp.modelling.draws import Draws

Kind = Literal["mean", "response", "link", "probability"]
Groups = Literal["fitted", "new", "none"]
# Two defaults. "named" has only the effects of the factors that the rows name. "centred" moves each factor's fitted
# effects so that their mean over the fitted rows is 0, which is their mean in the population of groups.
AnyGroups = Groups | Literal["named", "centred"]

OUTERMOST = 0.01  # of the rows, on either side of a default grid


class Regressor(ABC):
    """One response as a function of rows of covariates.

    column: the response.
    fitted: the rows that were fitted, as `responses` takes them.
    covariates: the columns along which results are given.
    """

    cells_per_row = 8  # that `responses` holds for each draw
    most_draws = 2000

    def __init__(self, column: Column, fitted: pd.DataFrame, covariates: list[str], draws: Draws) -> None:
        self.column = column
        self.fitted = fitted.reset_index(drop=True)
        self.covariates = covariates
        self.draws = draws

    @abstractmethod
    def responses(self, rows: pd.DataFrame, groups: AnyGroups, kept: slice, rng: Generator | None = None) -> Responses:
        """Within a draw, all new groups share one effect, unless `rng` is given to draw each its own."""

    def read(self, table: Table) -> pd.DataFrame:
        """A user's rows."""
        return read_covariates_like(table, self.fitted)

    def is_discrete(self, name: str) -> bool:
        return is_factor(self.fitted[name]) or self.fitted[name].nunique() == 2

    def settable(self) -> list[str]:
        """The columns that `at` and `contrasts` may name."""
        return list(self.fitted)

    def values_of(self, name: str) -> pd.Series:
        """One of those columns, in the fitted rows."""
        if name not in self.settable():
            raise InputError(f"'{name}' is not a covariate of this model; {suggestion(str(name), self.settable())}")
        return self.fitted[name]

    def with_value(self, rows: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
        """values: as they stand in `values_of`."""
        return rows.assign(**{name: pd.Series(values, rows.index, self.fitted[name].dtype)})

    def labels_of(self, rows: pd.DataFrame, groups: Groups) -> dict[str, Any]:
        """Further columns that describe each row's prediction."""
        return {}

    def ratio_measure(self) -> str | None:
        """What the exponential of a difference in the link is, if it is anything."""
        return None

    def along(
        self, name: str, at: Mapping[str, Any] | None, values: Any, points: int
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Values of one column, and rows that have them. The other columns are typical, unless `at` gives them."""
        at, column = dict(at or {}), self.values_of(name)
        for other in at:
            self.values_of(other)
        if name in at:
            raise InputError(f"'{name}' cannot be held fixed by 'at' and vary as well")
        if values is None and (self.is_discrete(name) or column.nunique() <= points):
            values = column.dropna().drop_duplicates().sort_values()
        elif values is None:
            values = np.linspace(column.quantile(OUTERMOST), column.quantile(1 - OUTERMOST), points)
        given = pd.DataFrame(self.typical() | at | {name: np.ravel(values)})
        if given.empty:
            raise InputError("'values' should be one or more")
        rows = self.read(Table(given, "'at' and 'values'"))
        return (rows if name in rows else given)[name], rows

    def typical(self) -> dict[str, Any]:
        """Each column's median, or its commonest level."""
        return {
            name: column.mode()[0] if is_factor(column) else column.quantile(0.5, "nearest")
            for name, column in self.fitted.items()
        }

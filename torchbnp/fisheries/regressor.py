"""A survey's response as a function of the period and the covariates, for the results that all such models share."""

from collections.abc import Callable

import pandas as pd
from torch import Generator, Tensor

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.survey import Survey
from torchbnp.distributions.responses import LevelResponses, Responses
from torchbnp.modelling.draws import Draws
from torchbnp.modelling.regressor import AnyGroups, Regressor


class SurveyRegressor(Regressor):
    """Every row is from a new haul, over which its probabilities are averaged. Missing covariates are integrated out.

    Its link is the log odds of being past the first level.
    """

    cells_per_row, most_draws = 100, 400

    def __init__(self, survey: Survey, draws: Draws, log_probabilities: Callable[[Survey, slice], Tensor]) -> None:
        self._survey = survey
        self._log_probabilities = log_probabilities
        rows = self._frame_of(survey)
        super().__init__(survey.columns[-1], rows, [name for name in rows if rows[name].nunique() > 1], draws)

    def read(self, table: Table) -> pd.DataFrame:
        return self._frame_of(self._survey.read_like(table))

    def is_discrete(self, name: str) -> bool:
        return name == self._survey.time or self._survey.column(name).is_whole

    def typical(self) -> dict[str, object]:
        return {name: column.dropna().sort_values().iloc[column.count() // 2] for name, column in self.fitted.items()}

    def ratio_measure(self) -> str:
        return "odds ratio"

    def responses(self, rows: pd.DataFrame, groups: AnyGroups, kept: slice, rng: Generator | None = None) -> Responses:
        found = self._log_probabilities(self._survey.read_like(Table(rows)), kept).double()
        return LevelResponses(found[..., 1:].logsumexp(-1) - found[..., 0], found)

    def _frame_of(self, rows: Survey) -> pd.DataFrame:
        return rows.frame().drop(columns=self._survey.columns[-1].name).reset_index(drop=True)

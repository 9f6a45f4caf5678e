"""The model's settings."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.model import Model, require_growth
from torchbnp.options import Integer, Positive
from torchbnp.zero_mean.settings import DirichletDistribution

if TYPE_CHECKING:
    from torchbnp.data.reading.table import Table
    from torchbnp.modelling.problem import Source
    from torchbnp.models.trend.problem import TrendProblem
    from torchbnp.posterior.storage import Groups

MOST_FORECASTS = 1000


class TrendModel(Model):
    """A series that is a random walk plus a stationary process, each described by a Dirichlet process mixture.

    time_step: the length of a period. By default, what the times' spacing shows.
    increments, stationary: the settings of the two mixtures.
    start_sd: of the trend's normal prior at the first period, in standard deviations of the response.
    truncation: the components of each mixture.
    forecast: the periods that a run's report looks ahead.
    """

    kind: Literal["trend"] = "trend"
    time: str
    response: str
    time_step: Positive | None = None
    increments: DirichletDistribution = DirichletDistribution()
    stationary: DirichletDistribution = DirichletDistribution()
    start_sd: Positive = 1
    truncation: Annotated[Integer, Field(ge=2, le=1000)] = 25
    forecast: Annotated[Integer, Field(ge=0, le=MOST_FORECASTS)] = 10

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if self.response.casefold() == self.time.casefold():
            raise ValueError("time and response should be different columns")
        return self

    def _check_adaptive(self, settings: Adaptive) -> None:
        require_growth(settings, self.truncation)

    def _column_names(self) -> list[str]:
        return [self.time, self.response]

    def _bind(self, table: "Table") -> "TrendProblem":
        from torchbnp.models.trend.problem import TrendProblem

        return TrendProblem.from_table(self, table)

    def _restore(self, groups: "Groups", source: "Source") -> "TrendProblem":
        from torchbnp.data.structures.survey import stored_survey
        from torchbnp.models.trend.problem import TrendProblem

        return TrendProblem(self, stored_survey(groups["observed_data"], self.time), source)

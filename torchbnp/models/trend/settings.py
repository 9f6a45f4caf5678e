"""The model's settings. Imports nothing slow."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchbnp.base.options import Integer, Positive
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.settings import ModelSettings, require_growth
from torchbnp.zero_mean.settings import DirichletDistribution

MOST_FORECASTS = 1000


class TrendSettings(ModelSettings):
    """`TrendModel` describes the fields."""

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

    def check_adaptive(self, settings: Adaptive) -> None:
        require_growth(settings, self.truncation)

    def column_names(self) -> list[str]:
        return [self.time, self.response]

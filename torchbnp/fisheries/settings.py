"""The settings that both models of a survey have, and those of the exports. Imports nothing slow."""

from collections.abc import Iterable
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from torchbnp.base.errors import suggestion
from torchbnp.base.options import ColumnNames, Integer, Number, Options, Positive, Probability
from torchbnp.data.reading.column_types import ColumnType, Levels, checked_levels
from torchbnp.modelling.settings import ModelSettings

Age = Annotated[Integer, Field(ge=0, le=1000)]
Peels = Annotated[Integer, Field(ge=1, le=20)]


class SurveySettings(ModelSettings):
    time: str | None = None
    response: str
    levels: Levels | None = None
    covariates: dict[str, ColumnType] = Field(default_factory=dict)
    count: str | None = None
    sampling_unit: ColumnNames | None = None
    time_step: Positive = 1
    forecast: Annotated[Integer, Field(ge=0)] = 0
    thresholds: list[Probability] = Field(default=[0.5, 0.9], min_length=1)
    thresholds_from: dict[str, Number] = Field(default_factory=dict)

    @field_validator("levels", mode="before")
    @classmethod
    def _check_levels(cls, levels: Any) -> Any:
        return checked_levels(levels)

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        names = self._single_use_names()
        for name in names:
            if [other.casefold() for other in names].count(name.casefold()) > 1:
                raise ValueError(f"column '{name}' is used twice among time, response, covariates and count")
        for name in self.sampling_unit or ():
            if name.casefold() in map(str.casefold, self._column_types()):
                raise ValueError(f"sampling_unit: column '{name}' is modelled, so it cannot also tell hauls apart")
        for name, column in self.covariates.items():
            if column.censoring:
                raise ValueError(f"column '{name}': this model takes no censored columns")
        numeric = [name for name, column in self.covariates.items() if column.column_class.is_numeric]
        require_known("thresholds_from", self.thresholds_from, numeric)
        return self

    def column_names(self) -> list[str]:
        return list(dict.fromkeys([*self._single_use_names(), *(self.sampling_unit or ())]))

    def covariate_of_type(self, kind: str) -> str | None:
        """The first: of "years" the age, and of "continuous" the length."""
        return next((name for name, column in self.covariates.items() if column.type == kind), None)

    def _single_use_names(self) -> list[str]:
        return [*filter(None, [self.time]), self.response, *self.covariates, *filter(None, [self.count])]

    def _column_types(self) -> dict[str, ColumnType]:
        """The modelled columns in their internal order: numeric covariates, ordinal covariates, then the response."""
        covariates = sorted(self.covariates.items(), key=lambda item: item[1].column_class.place)
        response = ColumnType(type="ordinal", levels=self.levels, cutoffs=getattr(self, "cutoffs", None))
        return {**dict(covariates), self.response: response}


class Exports(Options):
    """first_age: of mo.dat and maturity_long.csv. By default the youngest in the data.
    plus_group: the last age of every file, which pools those above it. By default the oldest in the data.
    monotone: false lets a share fall with age. By default it may only if the maturity model was told so.
    """

    first_age: Age | None = None
    plus_group: Age | None = None
    monotone: bool | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.first_age is not None and self.plus_group is not None and self.first_age > self.plus_group:
            raise ValueError("first_age should be no older than plus_group")
        return self


def require_known(key: str, used: Iterable[str], known: list[str]) -> None:
    for name in used:
        if name not in known:
            raise ValueError(f"{key}: cannot use column '{name}'; {suggestion(name, known)}")

"""The model's settings. Imports nothing slow."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from torchbnp.data.reading.column_types import Code, ColumnType, Levels, check_cutoffs, checked_levels
from torchbnp.distributions.settings import (
    InverseGammaPrior,
    PositiveParameter,
    Prior,
    ScalarPrior,
    UniformPrior,
    bounds_of,
    from_pyro,
    usually,
)
from torchbnp.errors import suggestion
from torchbnp.modelling.settings import ModelSettings
from torchbnp.options import Integer, Number, Options, Positive, Probability


def _as_bounds(value: Any) -> Any:
    """A number, or a uniform prior, as a pair of bounds."""
    match value := from_pyro(value):
        case int() | float():
            return value, value
        case {"prior": "uniform"}:
            return bounds_of(UniformPrior.model_validate(value))
    return value


def _check_persistence(value: tuple[float, float] | ScalarPrior) -> tuple[float, float] | ScalarPrior:
    lowest, highest = value if isinstance(value, tuple) else bounds_of(value)
    if not -1 <= lowest <= highest <= 1 or lowest == 1 or highest == -1:
        raise ValueError(
            "should be a number strictly between -1 and 1, or increasing bounds within [-1, 1], or a prior there"
        )
    return value


Persistence = Annotated[
    Annotated[tuple[Number, Number], Tag("<bounds>")] | Annotated[Prior, Tag("<prior>")],
    Discriminator(lambda value: "<prior>" if isinstance(value, Mapping | Options) else "<bounds>"),
    BeforeValidator(_as_bounds),
    AfterValidator(_check_persistence),
]
Concentration = Annotated[PositiveParameter, usually("inverse_gamma")]


class Priors(Options):
    """Overrides of the default priors; docs/dynamic-ordinal.md gives the defaults.

    Means and variances are given per column name, in the column's units: log years for an age, and the scale of the
    cut-offs for an ordinal. Variances are the prior means of the diagonals of the matrices.
    """

    concentration: Concentration = InverseGammaPrior(shape=3, scale=4)
    weight_persistence: Persistence = (0, 1)
    atom_persistence: Persistence = (0, 1)
    intercept_mean: dict[str, Number] = Field(default_factory=dict)
    intercept_variance: dict[str, Positive] = Field(default_factory=dict)
    innovation_variance: dict[str, Positive] = Field(default_factory=dict)
    component_variance: dict[str, Positive] = Field(default_factory=dict)
    initial_mean: dict[str, Number] = Field(default_factory=dict)
    initial_variance: dict[str, Positive] = Field(default_factory=dict)
    innovation_df: Positive | None = None
    covariance_df: Positive | None = None
    scale_df: Positive | None = None


class Check(Options):
    """A posterior predictive check: per period, the share at each level, or the correlation of two columns.

    `where` keeps the rows whose recorded values equal a value or lie within [low, high]; null leaves an end open.
    """

    correlation: tuple[str, str] | None = None
    where: dict[str, tuple[Code | None, Code | None]] = Field(default_factory=dict)

    @field_validator("where", mode="before")
    @classmethod
    def _values_as_ranges(cls, where: Any) -> Any:
        if not isinstance(where, Mapping):
            return where
        return {name: value if isinstance(value, list | tuple) else (value, value) for name, value in where.items()}


class DynamicOrdinalSettings(ModelSettings):
    """`DynamicOrdinalRegression` describes the fields."""

    kind: Literal["dynamic_ordinal"] = "dynamic_ordinal"
    time: str
    response: str
    levels: Levels | None = None
    cutoffs: list[Number] | None = None
    covariates: dict[str, ColumnType] = Field(default_factory=dict)
    count: str | None = None
    time_step: Positive = 1
    forecast: Annotated[Integer, Field(ge=0)] = 0
    atoms: Literal["autoregressive", "common"] = "autoregressive"
    truncation: Annotated[Integer, Field(ge=2, le=1000)] | None = None
    priors: Priors = Priors()
    thresholds: list[Probability] = Field(default=[0.5, 0.9], min_length=1)
    thresholds_from: dict[str, Number] = Field(default_factory=dict)
    checks: list[Check] | None = None

    @field_validator("levels", mode="before")
    @classmethod
    def _check_levels(cls, levels: Any) -> Any:
        return checked_levels(levels)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        check_cutoffs(self.cutoffs, self.levels)
        names = self.column_names()
        for name in names:
            if [other.casefold() for other in names].count(name.casefold()) > 1:
                raise ValueError(f"column '{name}' is used twice among time, response, covariates and count")

        for name, column in self.covariates.items():
            if column.censoring:
                raise ValueError(f"column '{name}': only the mixture model takes censored columns")

        modelled = list(self._column_types())
        numeric = [name for name, column in self.covariates.items() if column.type != "ordinal"]
        mentions = [(f"priors.{key}", value, modelled) for key, value in self.priors if isinstance(value, dict)]
        mentions.append(("thresholds_from", self.thresholds_from, numeric))
        for check in self.checks or []:
            mentions.append(("checks", dict.fromkeys([*check.where, *(check.correlation or ())]), modelled))
        for key, used, known in mentions:
            for name in used:
                if name not in known:
                    raise ValueError(f"{key}: cannot use column '{name}'; {suggestion(name, known)}")

        columns = len(modelled)
        for key, least in (("innovation_df", columns + 1), ("covariance_df", columns + 1), ("scale_df", columns - 1)):
            if (getattr(self.priors, key) or float("inf")) <= least:
                raise ValueError(f"priors.{key} should be above {least} with {columns} columns")
        return self

    def _column_types(self) -> dict[str, ColumnType]:
        """The modelled columns in their internal order: numeric covariates, ordinal covariates, then the response."""
        covariates = sorted(self.covariates.items(), key=lambda item: item[1].type == "ordinal")
        return {**dict(covariates), self.response: ColumnType(type="ordinal", levels=self.levels, cutoffs=self.cutoffs)}

    def column_names(self) -> list[str]:
        return [self.time, self.response, *self.covariates, *filter(None, [self.count])]

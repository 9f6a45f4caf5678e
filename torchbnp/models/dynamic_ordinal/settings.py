"""The model's settings. Imports nothing slow."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from torchbnp.base.options import Integer, Number, Options, Positive
from torchbnp.data.reading.column_types import Code, check_cutoffs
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
from torchbnp.fisheries.settings import SurveySettings, require_known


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
    haul_variance: dict[str, Positive] | None = None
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


class DynamicOrdinalSettings(SurveySettings):
    """`DynamicOrdinalRegression` describes the fields."""

    kind: Literal["dynamic_ordinal"] = "dynamic_ordinal"
    time: str
    cutoffs: list[Number] | None = None
    atoms: Literal["autoregressive", "common"] = "autoregressive"
    truncation: Annotated[Integer, Field(ge=2, le=1000)] | None = None
    priors: Priors = Priors()
    checks: list[Check] | None = None

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        check_cutoffs(self.cutoffs, self.levels)
        modelled = list(self._column_types())
        for key, value in self.priors:
            require_known(f"priors.{key}", value if isinstance(value, dict) else (), modelled)
        for check in self.checks or []:
            require_known("checks", [*check.where, *(check.correlation or ())], modelled)

        columns = len(modelled)
        for key, least in (("innovation_df", columns + 1), ("covariance_df", columns + 1), ("scale_df", columns - 1)):
            if (getattr(self.priors, key) or float("inf")) <= least:
                raise ValueError(f"priors.{key} should be above {least} with {columns} columns")
        return self

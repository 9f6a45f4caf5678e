"""The model's settings. Imports nothing slow."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchbnp.base.errors import suggestion
from torchbnp.base.options import Integer, Number, Options, Positive
from torchbnp.data.reading.column_types import ColumnType, from_names
from torchbnp.modelling.settings import ModelSettings
from torchbnp.weights.settings import Weights

MOST_REGIMES, MOST_FORECASTS = 20, 200
WEIGHTS = ("dirichlet", "pitman_yor", "stick_breaking")
STAY, MOVE = 3.0, 1.5  # the paper's Beta prior on staying in a regime

NonNegative = Annotated[Number, Field(ge=0)]


class Regime(Options):
    """Where a regime is expected to lie, in the columns' own units. What is stated overrides what `periods` imply.

    periods: times and [from, to] spans that are thought to belong to it, or "rest". They set the prior's mean and
        covariance, and do not fix the regime of any period.
    mean, variance: per column, the external covariates included.
    covariance: of the covariates and then the response, in place of their variances.
    """

    periods: Any = None
    mean: dict[str, Number] = Field(default_factory=dict)
    variance: dict[str, Positive] = Field(default_factory=dict)
    covariance: list[list[Number]] | None = None

    @field_validator("periods")
    @classmethod
    def _as_spans(cls, periods: Any) -> Any:
        if periods is None or (isinstance(periods, str) and periods == "rest"):
            return periods
        try:
            ends = [each if isinstance(each, list | tuple) else (each, each) for each in periods]
            spans = [[_time(start), _time(stop)] for start, stop in ends]
            valid = spans and all(start <= stop for start, stop in spans)
        except (TypeError, ValueError):
            valid = False
        if isinstance(periods, str) or not valid:
            raise ValueError("should be 'rest', or a list of times and [from, to] spans, such as [1979, [1988, 1991]]")
        return spans


def _time(value: Any) -> Any:
    """A number, or a month or day as ISO text."""
    return str(value) if re.fullmatch(r"\d{4}(-\d\d){1,2}", str(value)) else float(value)


class Priors(Options):
    """Degrees of freedom default to 2(d + 1) for d covariates and response.

    transitions: the Dirichlet parameters of each row of the transition matrix. A zero forbids that move.
    df, spread_df, scale_df: of the components' covariances, the covariance of their means, and their scale.
    variance: per column, the prior mean of a component's variance; by default (range / 4)² / (df − d − 1).
    external_covariance: whether each regime has its own.
    external_variance, external_df: that covariance is inverse Wishart, with a mean precision of 1 / external_variance.
    """

    transitions: list[list[NonNegative]] | None = None
    df: Positive | None = None
    spread_df: Positive | None = None
    scale_df: Positive | None = None
    variance: dict[str, Positive] = Field(default_factory=dict)
    external_covariance: Literal["by_regime", "common"] = "by_regime"
    external_variance: dict[str, Positive] = Field(default_factory=dict)
    external_df: Positive | None = None


class SwitchingSettings(ModelSettings):
    """`MarkovSwitchingRegression` describes the fields."""

    kind: Literal["markov_switching"] = "markov_switching"
    time: str
    response: str
    covariates: dict[str, ColumnType] = Field(default_factory=dict)
    external: dict[str, ColumnType] = Field(default_factory=dict)
    regimes: dict[str, Regime] = Field({"1": Regime(), "2": Regime()}, min_length=1, max_length=MOST_REGIMES)
    priors: Priors = Priors()
    weights: Weights = Weights()
    truncation: Annotated[Integer, Field(ge=2, le=1000)] | None = None
    time_step: Positive | None = None
    forecast: Annotated[Integer, Field(ge=0, le=MOST_FORECASTS)] = 1
    future: dict[str, list[Number | None]] = Field(default_factory=dict)

    _from_names = field_validator("covariates", "external", mode="before")(from_names)

    @field_validator("regimes", mode="before")
    @classmethod
    def _named(cls, regimes: Any) -> Any:
        if type(regimes) is int:
            regimes = range(1, min(regimes, MOST_REGIMES + 1) + 1)
        if isinstance(regimes, list | tuple | range):
            if len(set(map(str, regimes))) < len(regimes):
                raise ValueError("a name is listed twice")
            return {str(name): {} for name in regimes}
        return {str(name): each or {} for name, each in regimes.items()} if isinstance(regimes, Mapping) else regimes

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        names = [self.time, *self.covariates, self.response, *self.external]
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError("time, response, covariates and external should all be different columns")
        for name, column in self._column_types().items():
            if column.column_class.is_ordinal:
                raise ValueError(f"'{name}' is ordinal, and this model takes numeric columns; declare it continuous")
        inner, outer = [*self.covariates, self.response], list(self.external)
        keyed: list[tuple[str, Mapping[str, Any], list[str]]] = [
            ("priors.variance", self.priors.variance, inner),
            ("priors.external_variance", self.priors.external_variance, outer),
            ("future", self.future, inner[:-1] + outer),
            *((f"regimes.{name}", each.mean | each.variance, inner + outer) for name, each in self.regimes.items()),
        ]
        for key, values, known in keyed:
            for name in set(values) - set(known):
                raise ValueError(f"{key}: '{name}' is not a column that it applies to; {suggestion(name, known)}")
        if max(map(len, self.future.values()), default=0) > self.forecast:
            raise ValueError(f"future has values for more than {self.forecast} period(s); raise 'forecast'")
        return self

    @model_validator(mode="after")
    def _check_priors(self) -> Self:
        size, count = len(self.covariates) + 1, len(self.regimes)
        least = {"df": size + 1, "spread_df": size + 1, "scale_df": size - 1, "external_df": len(self.external) - 1}
        for key, bound in least.items():
            if (getattr(self.priors, key) or float("inf")) <= bound:
                raise ValueError(f"priors.{key} should be above {bound}")
        if [len(row) for row in self._transitions()] != [count] * count or not all(map(any, self._transitions())):
            raise ValueError(f"priors.transitions should be {count} rows of {count} numbers, with no row all zero")
        for name, regime in self.regimes.items():
            if regime.covariance is not None and [len(row) for row in regime.covariance] != [size] * size:
                raise ValueError(
                    f"regimes.{name}.covariance should be {size} × {size}: the covariates, then the response"
                )
            if regime.covariance is not None and set(regime.variance) - set(self.external):
                raise ValueError(f"regimes.{name}: give 'variance' or 'covariance', not both")
        if [regime.periods for regime in self.regimes.values()].count("rest") > 1:
            raise ValueError("regimes: only one can have the 'rest' of the periods")
        if self.weights.kind not in WEIGHTS:
            raise ValueError(
                f"weights: this model has no {self.weights.kind} weights; choose one of: {', '.join(WEIGHTS)}"
            )
        return self

    @property
    def _are_unnamed(self) -> bool:
        """Whether the user has said nothing that tells one regime from another."""
        transitions = self._transitions()
        entries = {(r == s, each) for r, row in enumerate(transitions) for s, each in enumerate(row)}
        return len(entries) <= 2 and all(regime == Regime() for regime in self.regimes.values())

    def _transitions(self) -> list[list[float]]:
        count = len(self.regimes)
        default = [[STAY if to == start else MOVE / (count - 1) for to in range(count)] for start in range(count)]
        return default if self.priors.transitions is None else self.priors.transitions

    @field_validator("weights")
    @classmethod
    def _check_weights(cls, weights: Weights) -> Weights:
        if weights.epsilon:
            raise ValueError("this model's sticks have a fixed truncation, and take no 'epsilon'")
        return weights

    def _column_types(self) -> dict[str, ColumnType]:
        return self.covariates | {self.response: ColumnType(type="continuous")} | self.external

    def column_names(self) -> list[str]:
        return [self.time, *self._column_types()]

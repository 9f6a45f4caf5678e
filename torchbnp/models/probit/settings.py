"""The model's settings. Imports nothing slow."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchbnp.base.errors import InputError
from torchbnp.base.options import Integer, Number, Options, Positive, as_names
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.settings import FormulaSettings, require_growth
from torchbnp.weights.settings import AnyWeights, Method, require_nested, truncation_method


class Outcome(ColumnType):
    """A column's type, by default ordinal, and its own `formula` if it does not share the model's."""

    type: str = "ordinal"
    formula: str | None = None

    @classmethod
    def choices(cls) -> list[str]:
        return ["continuous", "ordinal", "binary"]

    @property
    def column_type(self) -> ColumnType:
        return ColumnType(**self.model_dump(exclude={"formula"}))


class Priors(Options):
    """On the scale on which the outer cut-offs, or a continuous outcome's extremes, are 0 and 1.

    Left out, they follow each outcome's spread on that scale, which is large when its middle levels are rare.

    kind: "jeffreys" ignores the rest, and is for the parametric model only.
    intercept, coefficient_sd: of the coefficients' normal prior. A binary outcome has 0, and 2.5 times the sd.
    variance, df: the errors' covariance is inverse Wishart, with a mean precision of 1 / variance, and by default as
        many degrees of freedom as there are outcomes.
    """

    kind: Literal["proper", "jeffreys"] = "proper"
    intercept: Number | None = None
    coefficient_sd: Positive | None = None
    variance: Positive | None = None
    df: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, settings: Any) -> Any:
        return {"kind": settings} if isinstance(settings, str) else settings


class ProbitSettings(FormulaSettings):
    """`ProbitRegression` describes the fields."""

    kind: Literal["probit"] = "probit"
    outcomes: dict[str, Outcome] = Field(min_length=1)
    formula: str = "1"
    count: str | None = None
    priors: Priors = Priors()
    weights: AnyWeights | None = None
    truncation: Annotated[Integer, Field(ge=2, le=1000)] | None = None
    truncation_method: Method | None = None
    hyperpriors: bool = False
    ordered_weights: bool = True

    @classmethod
    def _with_response(cls, settings: dict[str, Any], response: str) -> dict[str, Any]:
        """Several outcomes are written cbind(a, b) ~ x, and `outcomes` may still give their types."""
        inner = re.fullmatch(r"cbind\s*\((.*)\)", response)
        names = [name.strip().strip("`") for name in (inner[1].split(",") if inner else [response])]
        typed = cls._from_names(settings.get("outcomes") or {})
        if not isinstance(typed, Mapping) or set(typed) - set(names):
            raise ValueError(f"outcomes should be among those that the formula names: {', '.join(names)}")
        return settings | {"outcomes": {name: typed.get(name, {}) for name in names}}

    @field_validator("outcomes", mode="before")
    @classmethod
    def _from_names(cls, outcomes: Any) -> Any:
        names = as_names(outcomes)
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            return {name: {} for name in names}
        return {name: each or {} for name, each in outcomes.items()} if isinstance(outcomes, Mapping) else outcomes

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        names = [*self.outcomes, *([self.count] if self.count else [])]
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError("outcomes and count should all be different columns")
        if (self.priors.df or float("inf")) <= len(self.outcomes) - 1:
            raise ValueError(f"priors.df should be above {len(self.outcomes) - 1}")
        if self.weights:
            truncation_method(self.weights, self.truncation_method)
            if self.priors.kind == "jeffreys":
                raise ValueError("a mixture has no posterior under the Jeffreys prior; set weights to null")
        elif self.hyperpriors or any(outcome.cutoffs for outcome in self.outcomes.values()):
            raise ValueError("hyperpriors and fixed cutoffs apply to the mixture; set weights, say to dirichlet")
        return self

    def check_adaptive(self, settings: Adaptive) -> None:
        if not self.weights:
            raise InputError("the parametric model has nothing to truncate; set model.weights, say to dirichlet")
        require_nested(self.weights, self.truncation_method)
        require_growth(settings, self.truncation)

    def _formulas(self) -> list[str]:
        return [outcome.formula or self.formula for outcome in self.outcomes.values()]

    def _covariates(self) -> list[str]:
        from torchbnp.data.structures.formulas import formula_columns

        return list(dict.fromkeys(name for formula in self._formulas() for name in formula_columns(formula)))

    def column_names(self) -> list[str]:
        return [*self.outcomes, *self._covariates()]

"""The model's settings. Imports nothing slow."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchbnp.base.errors import InputError, suggestion
from torchbnp.base.options import Integer, Positive
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.settings import FormulaSettings, require_growth
from torchbnp.models.mixed.bars import Factor, split_bars
from torchbnp.zero_mean.settings import Distribution

MOST_FACTORS = 10
COEFFICIENT_SD, ORDINAL_COEFFICIENT_SD = 100.0, 5.0  # a vague prior would not hold levels that the terms separate


class ResponseType(ColumnType):
    @classmethod
    def choices(cls) -> list[str]:
        return ["continuous", "ordinal", "binary"]

    @property
    def column_type(self) -> ColumnType:
        return ColumnType(**self.model_dump())


class MixedSettings(FormulaSettings):
    """`LinearMixedModel` describes the fields."""

    kind: Literal["mixed"] = "mixed"
    formula: str | None = Field(default=None, exclude=True)
    response: str = ""
    subject: str | None = None
    fixed: str = "1"
    random: str = "1"
    response_type: ResponseType | None = None
    effects: Distribution = Distribution()
    factor_effects: dict[str, Distribution] | None = None
    errors: Distribution = Distribution()
    coefficient_sd: Positive = COEFFICIENT_SD
    truncation: Annotated[Integer, Field(ge=2, le=1000)] = 25

    @model_validator(mode="before")
    @classmethod
    def _from_bars(cls, given: Any) -> Any:
        """Bars end up in `random`, or if they have one plain column, in `subject` and `random`."""
        if not isinstance(given, Mapping):
            return given
        settings = dict(given)
        if isinstance(formula := settings.get("formula"), str):
            response, tilde, fixed = formula.partition("~")
            if not (tilde and response.strip()):
                raise ValueError("formula should have a response, as in y ~ time + (1 + time | subject)")
            settings |= {
                "response": response.strip().strip("`"),
                "fixed": fixed.strip(),
                "random": "1",
                "subject": None,
                "formula": None,  # the other keys now say it all, and they are what is stored
            }
        fixed, random = settings.get("fixed", "1"), settings.get("random", "1")
        if not (isinstance(fixed, str) and isinstance(random, str)):
            return settings
        (fixed, in_fixed), (plain, in_random) = split_bars(fixed), split_bars(random)
        if factors := in_fixed + in_random:
            for factor in (factor for factor in factors if not factor.are_correlated):
                raise ValueError(
                    f"{factor} has more than one '|'; for uncorrelated effects, write (1 | g) + (0 + x | g), or use "
                    "torchbnp.Regression"
                )
            if settings.get("subject") or (in_random and plain) or plain not in ("", "1"):
                raise ValueError(
                    "give either 'subject' with plain 'random' terms, or bars such as (1 + time | subject)"
                )
            is_single = len(factors) == len(factors[0].columns) == 1
            settings |= {
                "fixed": fixed or "1",
                "random": factors[0].terms if is_single else " + ".join(map(str, factors)),
            }
            settings["subject"] = factors[0].name if is_single else None
        declared = settings.get("response_type")
        kind = declared.get("type") if isinstance(declared, Mapping) else getattr(declared, "type", declared)
        return ({"coefficient_sd": ORDINAL_COEFFICIENT_SD} if kind in ("ordinal", "binary") else {}) | settings

    @classmethod
    def _with_response(cls, settings: dict[str, Any], response: str) -> dict[str, Any]:
        return settings | {"formula": f"{response} ~ {settings['formula']}"}  # `_from_bars` reads it whole

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if not self.response:
            raise ValueError("response: this key is required, unless there is a 'formula'")
        if not (factors := self._factors):
            raise ValueError("subject: this key is required, unless there is a term such as (1 | subject)")
        if len(factors) > MOST_FACTORS or len(set(factors)) < len(factors):
            raise ValueError(
                f"random: give at most {MOST_FACTORS} grouping factors, and none twice with the same terms"
            )
        if self.response.casefold() in map(str.casefold, self._grouping_columns()):
            raise ValueError("response and subject should be different columns")
        if asked := re.search(r"(?<![\w.`])(s|offset|ar)\(", self.fixed):
            raise ValueError(f"{asked[1]}() is a term of torchbnp.Regression, whose kind is regression")
        names = [factor.name for factor in factors]
        for name in set(self.factor_effects or ()) - set(names):
            raise ValueError(f"factor_effects: '{name}' is not a grouping factor; {suggestion(name, names)}")
        if self.errors.kind == "mean_constrained":
            raise ValueError("errors should be gaussian or dirichlet")
        if self.response_type and self.response_type.cutoffs:
            raise ValueError("response_type takes no 'cutoffs', since they are estimated")
        if self._is_ordinal and self.errors != Distribution():
            raise ValueError("an ordinal response has standard normal errors, so leave 'errors' out")
        return self

    def check_adaptive(self, settings: Adaptive) -> None:
        if self._is_multilevel:
            raise InputError(
                "adaptive truncation takes one grouping factor, an exact response, and dirichlet effects for an "
                "intercept alone; raise model.truncation if the run warns"
            )
        if "dirichlet" not in (self.effects.kind, self.errors.kind):
            raise InputError("this model has nothing to truncate; set model.effects or model.errors to dirichlet")
        require_growth(settings, self.truncation)

    @property
    def _factors(self) -> list[Factor]:
        return [Factor((self.subject,), self.random)] if self.subject else split_bars(self.random)[1]

    @property
    def _is_ordinal(self) -> bool:
        return self.response_type is not None and self.response_type.column_class.is_ordinal

    @property
    def _is_multilevel(self) -> bool:
        """Whether it needs more than the sampler for one factor and an exact response."""
        has_slopes = self.effects.kind == "dirichlet" and self.random.strip() != "1"
        is_exact = self.response_type in (None, ResponseType(type="continuous"))
        return not self.subject or has_slopes or not is_exact or bool(self.factor_effects)

    def _effects_of(self, factor: Factor) -> Distribution:
        return (self.factor_effects or {}).get(factor.name, self.effects)

    def _grouping_columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self._factors for name in factor.columns))

    def _covariates(self) -> list[str]:
        from torchbnp.data.structures.formulas import formula_columns

        formulas = [self.fixed, *(factor.terms for factor in self._factors)]
        return list(dict.fromkeys(name for formula in formulas for name in formula_columns(formula)))

    def column_names(self) -> list[str]:
        flags = self.response_type.censoring.values() if self.response_type else ()
        names = [self.response, *self._grouping_columns(), *self._covariates()]
        return list(dict.fromkeys([*names, *(name for name in flags if isinstance(name, str))]))

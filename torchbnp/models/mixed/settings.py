"""The model's settings. Imports nothing slow."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.settings import ModelSettings, require_growth
from torchbnp.options import Integer, Positive
from torchbnp.zero_mean.settings import Distribution


class MixedSettings(ModelSettings):
    """`LinearMixedModel` describes the fields."""

    kind: Literal["mixed"] = "mixed"
    response: str
    subject: str
    fixed: str = "1"
    random: str = "1"
    effects: Distribution = Distribution()
    errors: Distribution = Distribution()
    coefficient_sd: Positive = 100
    truncation: Annotated[Integer, Field(ge=2, le=1000)] = 25

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.response.casefold() == self.subject.casefold():
            raise ValueError("response and subject should be different columns")
        if self.errors.kind == "mean_constrained":
            raise ValueError("errors should be gaussian or dirichlet")
        if self.effects.kind == "dirichlet" and self.random.strip() != "1":
            raise ValueError("dirichlet effects are for a random intercept alone; with slopes, use mean_constrained")
        return self

    def check_adaptive(self, settings: Adaptive) -> None:
        if "dirichlet" not in (self.effects.kind, self.errors.kind):
            raise InputError("this model has nothing to truncate; set model.effects or model.errors to dirichlet")
        require_growth(settings, self.truncation)

    def _covariates(self) -> list[str]:
        from torchbnp.data.structures.formulas import formula_columns

        return list(dict.fromkeys(formula_columns(self.fixed) + formula_columns(self.random)))

    def column_names(self) -> list[str]:
        return [self.response, self.subject, *self._covariates()]

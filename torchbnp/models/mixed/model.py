"""The model's settings."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.model import Model, require_growth
from torchbnp.options import Integer, Positive
from torchbnp.zero_mean.settings import Distribution

if TYPE_CHECKING:
    from torchbnp.data.reading.table import Table
    from torchbnp.modelling.problem import Source
    from torchbnp.models.mixed.problem import MixedProblem
    from torchbnp.posterior.storage import Groups


class LinearMixedModel(Model):
    """A response that is linear in `fixed` terms, and in `random` terms whose coefficients vary with the `subject`.

    effects: the random effects' distribution: gaussian, mean_constrained, or for an intercept alone, dirichlet.
    errors: gaussian or dirichlet.
    coefficient_sd: of the fixed effects' normal prior, in standard deviations of the response.
    truncation: the components of each Dirichlet process.
    """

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

    def _check_adaptive(self, settings: Adaptive) -> None:
        if "dirichlet" not in (self.effects.kind, self.errors.kind):
            raise InputError("this model has nothing to truncate; set model.effects or model.errors to dirichlet")
        require_growth(settings, self.truncation)

    def _covariates(self) -> list[str]:
        from torchbnp.data.structures.formulas import parse_formula

        return list(dict.fromkeys(parse_formula(self.fixed)[1] + parse_formula(self.random)[1]))

    def _column_names(self) -> list[str]:
        return [self.response, self.subject, *self._covariates()]

    def _bind(self, table: "Table") -> "MixedProblem":
        from torchbnp.models.mixed.problem import MixedProblem

        return MixedProblem.from_table(self, table)

    def _restore(self, groups: "Groups", source: "Source") -> "MixedProblem":
        from torchbnp.data.structures.panel import Panel
        from torchbnp.models.mixed.problem import MixedProblem

        return MixedProblem(self, Panel.from_groups(groups), source)

"""The model's settings. Imports nothing slow."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchbnp.base.errors import suggestion
from torchbnp.base.options import Integer, Positive
from torchbnp.modelling.settings import FormulaSettings
from torchbnp.models.mixed.bars import Factor
from torchbnp.models.mixed.regression.formula import Formula, parse
from torchbnp.models.mixed.settings import MOST_FACTORS, ResponseType
from torchbnp.zero_mean.settings import Distribution

FamilyName = Literal["gaussian", "binomial", "poisson", "negative_binomial", "ordinal"]
Effects = Literal["gaussian", "dirichlet"]

# For each link, the sd of the coefficients' prior and the scale of the sds' priors. A vague prior would not hold
# levels that the terms separate.
PRIOR_SDS = {"identity": (100.0, 1.5), "log": (5.0, 1.5), "logit": (10.0, 2.5), "probit": (5.0, 1.5)}
LINKS = {"gaussian": "identity", "poisson": "log", "negative_binomial": "log"}


class RegressionSettings(FormulaSettings):
    """`Regression` describes the fields."""

    kind: Literal["regression"] = "regression"
    formula: str
    family: FamilyName = "gaussian"
    link: Literal["logit", "probit", "log", "identity"] | None = None
    response_type: ResponseType | None = None
    effects: Effects = "gaussian"
    factor_effects: dict[str, Effects] | None = None
    errors: Distribution = Distribution()
    coefficient_sd: Positive | None = None
    effect_sd: Positive | None = None
    truncation: Annotated[Integer, Field(ge=2, le=1000)] = 25

    @classmethod
    def _with_response(cls, settings: dict[str, Any], response: str) -> dict[str, Any]:
        return settings | {"formula": f"{response} ~ {settings['formula']}"}

    @field_validator("formula")
    @classmethod
    def _check_formula(cls, formula: str) -> str:
        parse(formula)
        return formula

    @field_validator("errors", mode="before")
    @classmethod
    def _with_mixture_defaults(cls, errors: Any) -> Any:
        """By default a mixture of errors has the same priors as one of effects."""
        errors = {"kind": errors} if isinstance(errors, str) else errors
        is_mixture = isinstance(errors, Mapping) and errors.get("kind") == "dirichlet"
        return {"concentration": 1, "smoothness": {"prior": "beta", "a": 2, "b": 2}, **errors} if is_mixture else errors

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        links = [LINKS[self.family]] if self.family in LINKS else ["logit", "probit"]
        if self._link not in links:
            raise ValueError(f"the {self.family} family takes the link {' or '.join(links)}, and not {self.link}")
        if self.errors.kind == "mean_constrained":
            raise ValueError("errors should be gaussian or dirichlet")
        if self.errors.kind == "gaussian" and self.errors.scale:
            raise ValueError("normal errors take no 'scale' here")
        if self.family != "gaussian" and self.errors != Distribution():
            raise ValueError(f"only the gaussian family has 'errors', so leave them out for {self.family}")
        self._check_response_type()
        factors = self._parsed.factors
        if len(factors) > MOST_FACTORS or len(set(factors)) < len(factors):
            raise ValueError(f"give at most {MOST_FACTORS} grouping factors, and none twice with the same terms")
        names = [factor.name for factor in factors]
        if self.effects == "dirichlet" and not factors:
            raise ValueError("dirichlet effects need a term such as (1 | group). For the errors, set 'errors'")
        for name in set(self.factor_effects or ()) - set(names):
            raise ValueError(f"factor_effects: '{name}' is not a grouping factor; {suggestion(name, names)}")
        return self

    def _check_response_type(self) -> None:
        if not (declared := self.response_type):
            return
        if declared.cutoffs:
            raise ValueError("response_type takes no 'cutoffs', since they are estimated")
        families = {"continuous": ["gaussian"], "ordinal": ["ordinal", "binomial"], "binary": ["binomial", "ordinal"]}
        if self.family not in families[declared.type]:
            raise ValueError(f"a response that is {declared.type} needs family: {families[declared.type][0]}")

    @property
    def _parsed(self) -> Formula:
        return parse(self.formula)

    @property
    def _link(self) -> str:
        return self.link or LINKS.get(self.family, "logit")

    @property
    def _coefficient_sd(self) -> float:
        return self.coefficient_sd or PRIOR_SDS[self._link][0]

    @property
    def _effect_sd(self) -> float:
        return self.effect_sd or PRIOR_SDS[self._link][1]

    @property
    def fixed(self) -> str:
        """The right-hand side of the fixed effects."""
        return self._parsed.fixed

    @property
    def _is_ordinal(self) -> bool:
        return self.family == "ordinal"

    @property
    def _factors(self) -> list[Factor]:
        """A double bar stands for one factor for each of its terms, which all keep their own zero."""
        from torchbnp.data.structures.formulas import single_terms

        return [
            factor._replace(terms=terms)
            for factor in self._parsed.factors
            for terms in ([factor.terms] if factor.are_correlated else single_terms(factor.terms))
        ]

    def _effects_of(self, factor: Factor) -> Distribution:
        return Distribution(kind=(self.factor_effects or {}).get(factor.name, self.effects))

    def _grouping_columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self._parsed.factors for name in factor.columns))

    def _explaining(self) -> list[str]:
        """The covariates that have effects."""
        from torchbnp.data.structures.formulas import expression_columns, formula_columns

        parsed = self._parsed
        names = [name for smooth in parsed.smooths for name in expression_columns(smooth.expression)]
        formulas = [parsed.fixed, *(factor.terms for factor in parsed.factors)]
        return list(dict.fromkeys([*names, *(name for terms in formulas for name in formula_columns(terms))]))

    def _covariates(self) -> list[str]:
        """With those of the offsets and the series."""
        from torchbnp.data.structures.formulas import expression_columns

        offsets = [name for text in self._parsed.offsets for name in expression_columns(text)]
        return list(dict.fromkeys([*self._explaining(), *offsets, *self._parsed.series]))

    def column_names(self) -> list[str]:
        from torchbnp.models.mixed.regression.response import Response

        flags = self.response_type.censoring.values() if self.response_type else ()
        names = [*Response.of(self._parsed.response).columns, *self._grouping_columns(), *self._covariates()]
        return list(dict.fromkeys([*names, *(name for name in flags if isinstance(name, str))]))

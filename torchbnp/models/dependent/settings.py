"""The model's settings. Imports nothing slow."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchbnp.extend import ColumnType, Count, FormulaSettings, Positive


class DependentSettings(FormulaSettings):
    """`DensityRegression` describes the fields."""

    kind: Literal["density_regression"] = "density_regression"
    response: str
    formula: str
    weights_formula: str | None = None
    response_type: ColumnType = ColumnType(type="continuous")
    steepness: Positive = 5
    truncation: Annotated[Count, Field(ge=2, le=200)] = 15

    @model_validator(mode="after")
    def _check_response(self) -> Self:
        if self.response_type.type != "continuous":
            raise ValueError("response_type should be continuous, though it may be rounded or censored")
        return self

    def _formulas(self) -> tuple[str, str]:
        return self.formula, self.weights_formula or self.formula

    def _covariates(self) -> list[str]:
        from torchbnp.extend import formula_columns

        return list(dict.fromkeys(name for formula in self._formulas() for name in formula_columns(formula)))

    def column_names(self) -> list[str]:
        flags = [name for name in self.response_type.censoring.values() if isinstance(name, str)]
        return [self.response, *self._covariates(), *flags]

"""The model's settings. Imports nothing slow."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchbnp.base.options import Integer, Number, Options, Positive, Probability
from torchbnp.distributions.settings import BetaPrior, GammaPrior, Parameter, Prior, bounds_of, usually, within
from torchbnp.modelling.settings import FormulaSettings

SMALLEST_NUGGET = 1e-6  # below this, close visits make the correlation matrix singular to rounding


class CurvePriors(Options):
    """On the standard scale: the response has sd 1, and times and positions count in their median gaps.

    coefficient_sd, log_sd: of the normal priors on the coefficients of the level and slope, and of the logarithms.
    log_variance: the prior mean of the log variance; that of the log rates is 0.
    spread: the scale of the half-t priors on the parameters' sds between subjects.
    penalty: the precision of the spline's second differences.
    nugget: the share of the errors' variance that is independent between measurements, or its prior.
    """

    coefficient_sd: Positive = 5
    log_sd: Positive = 2
    log_variance: Number = -1
    spread: Positive = 1
    penalty: Annotated[Prior, usually("gamma"), within(0, math.inf)] = GammaPrior(shape=1, rate=0.005)
    nugget: Parameter = BetaPrior(a=1, b=9)

    @model_validator(mode="after")
    def _check_nugget(self) -> Self:
        lower, upper = bounds_of(self.nugget)
        if not (SMALLEST_NUGGET <= lower < 1 if lower == upper else lower >= 0 and upper <= 1):
            raise ValueError(
                f"'nugget' should be a number from {SMALLEST_NUGGET:g} to below 1, or have a prior between 0 and 1"
            )
        return self


class CurvesSettings(FormulaSettings):
    """`HierarchicalCurves` describes the fields."""

    kind: Literal["curves"] = "curves"
    response: str
    subject: str
    position: str
    time: str | None = None
    side: str | None = None
    position_scale: Literal["linear", "log"] = "linear"
    formula: str = "1"
    errors: Literal["process", "subject_variance", "common_variance"] = "process"
    along_curve: bool = False
    basis: Annotated[Integer, Field(ge=4, le=100)] = 20
    priors: CurvePriors = CurvePriors()
    reference: Annotated[Probability, Field(ge=0.5, le=0.999)] = 0.95

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        names = [name.casefold() for name in self._roles()]
        if len(set(names)) < len(names):
            raise ValueError("response, subject, position, time and side should be different columns")
        if self.along_curve and self.errors != "process":
            raise ValueError("along_curve needs errors: process")
        return self

    def _roles(self) -> list[str]:
        return [name for name in (self.response, self.subject, self.position, self.time, self.side) if name]

    def _covariates(self) -> list[str]:
        from torchbnp.data.structures.formulas import formula_columns

        return formula_columns(self.formula)

    def column_names(self) -> list[str]:
        return self._roles() + self._covariates()

"""Priors on one number, as users write them. Imports nothing slow."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Tag, model_validator

from torchbnp.options import Number, Options, Positive


class GammaPrior(Options):
    prior: Literal["gamma"] = "gamma"
    shape: Positive
    rate: Positive


class InverseGammaPrior(Options):
    prior: Literal["inverse_gamma"] = "inverse_gamma"
    shape: Positive
    scale: Positive


class BetaPrior(Options):
    prior: Literal["beta"] = "beta"
    a: Positive
    b: Positive


class UniformPrior(Options):
    prior: Literal["uniform"] = "uniform"
    lower: Number = 0
    upper: Number = 1

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.lower >= self.upper:
            raise ValueError("'lower' should be below 'upper'")
        return self


ScalarPrior = GammaPrior | InverseGammaPrior | BetaPrior | UniformPrior


def _form(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"<{value.get('prior')}>"
    return f"<{getattr(value, 'prior', 'number')}>"


Parameter = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[GammaPrior, Tag("<gamma>")]
    | Annotated[InverseGammaPrior, Tag("<inverse_gamma>")]
    | Annotated[BetaPrior, Tag("<beta>")]
    | Annotated[UniformPrior, Tag("<uniform>")],
    Discriminator(
        _form,
        custom_error_type="parameter",
        custom_error_message="should be a number, or a mapping whose 'prior' is gamma, inverse_gamma, beta or uniform",
    ),
]


def bounds_of(parameter: float | ScalarPrior) -> tuple[float, float]:
    """The ends of the range that a parameter can take."""
    if isinstance(parameter, int | float):
        return parameter, parameter
    if isinstance(parameter, UniformPrior):
        return parameter.lower, parameter.upper
    return 0, 1 if isinstance(parameter, BetaPrior) else float("inf")

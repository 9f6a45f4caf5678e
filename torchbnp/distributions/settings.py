"""Priors on one number, as users write them. Imports nothing slow, unless a prior names one of Pyro's."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Discriminator, Tag, model_validator

from torchbnp.base.options import Number, Options, Positive
from torchbnp.distributions import by_name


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


class PyroPrior(Options):
    """Any other continuous distribution of Pyro's, by its class's name and arguments: {prior: HalfNormal, scale: 2}."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Number]

    prior: str

    @model_validator(mode="after")
    def _check_distribution(self) -> Self:
        by_name.build(self.prior, self.arguments)
        return self

    @property
    def arguments(self) -> dict[str, float]:
        return self.model_extra or {}


ScalarPrior = GammaPrior | InverseGammaPrior | BetaPrior | UniformPrior | PyroPrior

_OWN = ("gamma", "inverse_gamma", "beta", "uniform")


def bounds_of(parameter: float | ScalarPrior) -> tuple[float, float]:
    """The ends of the range that a parameter can take."""
    if isinstance(parameter, int | float):
        return parameter, parameter
    if isinstance(parameter, UniformPrior):
        return parameter.lower, parameter.upper
    if isinstance(parameter, PyroPrior):
        return by_name.support_of(parameter.prior, tuple(parameter.arguments.items()))
    return 0, 1 if isinstance(parameter, BetaPrior) else math.inf


def priors_among(settings: Options | Mapping[str, Any]) -> dict[str, ScalarPrior]:
    """Under their dotted keys."""
    found: dict[str, ScalarPrior] = {}
    for key, value in dict(settings).items():
        if isinstance(value, ScalarPrior):
            found[key] = value
        elif isinstance(value, Options | Mapping):
            found |= {f"{key}.{inner}": prior for inner, prior in priors_among(value).items()}
    return found


def from_pyro(value: Any) -> Any:
    """A Pyro distribution as settings. Those that can have a conjugate update take their own form."""
    if by_name.is_distribution(value):
        value = by_name.describe(value)
    match value:
        case {"prior": "Gamma", "concentration": shape, "rate": rate, **rest}:
            return {"prior": "gamma", "shape": shape, "rate": rate, **rest}
        case {"prior": "Exponential", "rate": rate, **rest}:
            return {"prior": "gamma", "shape": 1, "rate": rate, **rest}
        case {"prior": "Chi2", "df": int(df) | float(df), **rest}:
            return {"prior": "gamma", "shape": df / 2, "rate": 0.5, **rest}
        case {"prior": "InverseGamma", "concentration": shape, "rate": scale, **rest}:
            return {"prior": "inverse_gamma", "shape": shape, "scale": scale, **rest}
        case {"prior": "Beta", "concentration1": a, "concentration0": b, **rest}:
            return {"prior": "beta", "a": a, "b": b, **rest}
        case {"prior": "Uniform", "low": lower, "high": upper, **rest}:
            return {"prior": "uniform", "lower": lower, "upper": upper, **rest}
    return value


def usually(family: str) -> BeforeValidator:
    """A mapping may leave out its `prior` if it is this one."""
    return BeforeValidator(lambda value: {"prior": family, **value} if isinstance(value, Mapping) else value)


def within(lowest: float, highest: float) -> AfterValidator:
    return AfterValidator(partial(_require_range, lowest, highest))


def _require_range(lowest: float, highest: float, value: float | ScalarPrior) -> float | ScalarPrior:
    lower, upper = bounds_of(value)
    if lower < lowest or upper > highest or lower == highest or upper == lowest:
        allowed = f"greater than {lowest:g}" if highest == math.inf else f"between {lowest:g} and {highest:g}"
        raise ValueError(f"should be {allowed}, or have a prior on that range")
    return value


def _form(value: Any) -> str | None:
    name = value.get("prior") if isinstance(value, Mapping) else getattr(value, "prior", "number")
    if isinstance(name, str) and name[:1].isupper():
        return "<pyro>"
    return f"<{name}>" if name in _OWN or not isinstance(value, Mapping) else None


_Tagged = (
    Annotated[GammaPrior, Tag("<gamma>")]
    | Annotated[InverseGammaPrior, Tag("<inverse_gamma>")]
    | Annotated[BetaPrior, Tag("<beta>")]
    | Annotated[UniformPrior, Tag("<uniform>")]
    | Annotated[PyroPrior, Tag("<pyro>")]
)
_WANTED = "a mapping whose 'prior' is gamma, inverse_gamma, beta or uniform, or one of Pyro's, such as LogNormal"

Prior = Annotated[
    _Tagged,
    Discriminator(_form, custom_error_type="prior", custom_error_message=f"should be {_WANTED}"),
    BeforeValidator(from_pyro),
]
Parameter = Annotated[
    Annotated[Number, Tag("<number>")] | _Tagged,
    Discriminator(_form, custom_error_type="parameter", custom_error_message=f"should be a number, or {_WANTED}"),
    BeforeValidator(from_pyro),
]
PositiveParameter = Annotated[Parameter, within(0, math.inf)]
SharePrior = Annotated[Prior, usually("beta"), within(0, 1)]

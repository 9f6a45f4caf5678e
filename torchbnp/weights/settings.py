"""Priors on the weights of a static mixture, as users write them. Imports nothing slow."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from torchbnp.distributions.settings import BetaPrior, GammaPrior, Parameter, ScalarPrior, UniformPrior, bounds_of
from torchbnp.errors import InputError
from torchbnp.options import Number, Options, Positive

Method = Literal["renormalised", "stick_breaking", "finite_dirichlet", "ferguson_klass", "compound_poisson"]
Value = float | list[float] | ScalarPrior

_STICKS: tuple[Method, ...] = ("renormalised", "stick_breaking")
_JUMPS: tuple[Method, ...] = ("ferguson_klass", "compound_poisson")
_EXPONENTIAL = GammaPrior(shape=1, rate=1)

# Each kind's truncation methods, with its default first.
METHODS: dict[str, tuple[Method, ...]] = {
    "dirichlet": (*_STICKS, "finite_dirichlet", *_JUMPS),
    "pitman_yor": _STICKS,
    "stick_breaking": _STICKS,
    "geometric": _STICKS,
    "generalised_gamma": _JUMPS,
    "inverse_gaussian": _JUMPS,
}
# Each kind's parameters and their defaults. `expected_clusters` sets the first.
PARAMETERS: dict[str, dict[str, Value]] = {
    "dirichlet": {"concentration": _EXPONENTIAL},
    "pitman_yor": {"concentration": _EXPONENTIAL, "discount": UniformPrior()},
    "stick_breaking": {"b": _EXPONENTIAL, "a": 1.0},
    "geometric": {"probability": BetaPrior(a=2, b=2)},
    "generalised_gamma": {"concentration": _EXPONENTIAL, "discount": UniformPrior()},
    "inverse_gaussian": {"concentration": _EXPONENTIAL},
}
PARAMETER_NAMES = ("concentration", "discount", "a", "b", "probability")

Shapes = Annotated[
    Annotated[list[Positive], Field(min_length=1), Tag("<list>")] | Annotated[Parameter, Tag("<one>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list | tuple) else "<one>"),
]


class Weights(Options):
    """The prior on a mixture's weights, given in full or as just its kind. A parameter is a number or a prior.

    concentration, discount: of the Dirichlet, Pitman–Yor and normalised generalised gamma processes.
    a, b: general sticks are Beta(a, b). A list gives each stick its own, and its last value repeats.
    probability: geometric weights are probability × (1 − probability)^(k − 1).
    expected_clusters: fixes the concentration, b or probability so that the prior expects this many in the data.
    """

    kind: Literal["dirichlet", "pitman_yor", "stick_breaking", "geometric", "generalised_gamma", "inverse_gaussian"] = (
        "dirichlet"
    )
    concentration: Parameter | None = None
    discount: Parameter | None = None
    a: Shapes | None = None
    b: Shapes | None = None
    probability: Parameter | None = None
    expected_clusters: Annotated[Number, Field(gt=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, settings: Any) -> Any:
        settings = {"kind": settings} if isinstance(settings, str) else settings
        if not isinstance(settings, Mapping):
            return settings
        given = {key: value for key, value in settings.items() if value is not None}
        defaults = list(PARAMETERS.get(str(given.get("kind", "dirichlet")), {}).items())
        return dict(defaults["expected_clusters" in given :]) | given

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        first, *others = names = list(PARAMETERS[self.kind])
        for name, value in self.parameters().items():
            if name not in names:
                raise ValueError(f"{self.kind} weights have no '{name}'; they take {' and '.join(names)}")
            if not isinstance(value, list):
                self._check_range(name, value)
        if self.expected_clusters is not None:
            if getattr(self, first) is not None:
                raise ValueError(f"give '{first}' or 'expected_clusters', not both; set one to null")
            if unfixed := [name for name in others if not isinstance(getattr(self, name), int | float)]:
                raise ValueError(f"'expected_clusters' needs '{unfixed[0]}' to be one number")
        return self

    def parameters(self) -> dict[str, Value]:
        return {name: value for name, value in self if name not in ("kind", "expected_clusters") and value is not None}

    def _check_range(self, name: str, value: float | ScalarPrior) -> None:
        lowest, highest = 0.0, 1 if name in ("discount", "probability") else math.inf
        if (self.kind, name) == ("pitman_yor", "concentration") and self.discount is not None:
            lowest -= bounds_of(self.discount)[0]
        lower, upper = bounds_of(value)
        on_edge = lower == upper and (upper == highest or (lower == lowest and name != "discount"))
        if lower < lowest or upper > highest or on_edge:
            allowed = f"above {lowest:g}" if highest == math.inf else f"between {lowest:g} and {highest:g}"
            raise ValueError(f"'{name}' should be {allowed}, or have a prior on that range")


def truncation_method(weights: Weights, chosen: Method | None) -> Method:
    """The one chosen, if it suits the weights, or else their default."""
    valid = METHODS[weights.kind]
    if chosen and chosen not in valid:
        raise ValueError(f"{weights.kind} weights have no {chosen} truncation; choose one of: {', '.join(valid)}")
    return chosen or valid[0]


def require_nested(method: Method) -> None:
    if method == "finite_dirichlet":
        valid = ", ".join(each for each in METHODS["dirichlet"] if each != method)
        raise InputError(f"finite_dirichlet levels are not nested, so cannot be adaptive; choose one of: {valid}")

"""Priors on the weights of a static mixture, as users write them. Imports nothing slow."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, SerializeAsAny, Tag, model_validator

from torchbnp.base.errors import InputError
from torchbnp.base.extensions import defined_kinds, find_kind, unknown_kind
from torchbnp.base.options import Number, Options, Positive
from torchbnp.distributions.settings import BetaPrior, GammaPrior, Parameter, ScalarPrior, UniformPrior, bounds_of

if TYPE_CHECKING:
    from torch import Tensor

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
    "finite_mixture": ("finite_dirichlet",),
}
# Each kind's parameters and their defaults. `expected_clusters` sets the first.
PARAMETERS: dict[str, dict[str, Value]] = {
    "dirichlet": {"concentration": _EXPONENTIAL},
    "pitman_yor": {"concentration": _EXPONENTIAL, "discount": UniformPrior()},
    "stick_breaking": {"b": _EXPONENTIAL, "a": 1.0},
    "geometric": {"probability": BetaPrior(a=2, b=2)},
    "generalised_gamma": {"concentration": _EXPONENTIAL, "discount": UniformPrior()},
    "inverse_gaussian": {"concentration": _EXPONENTIAL},
    "finite_mixture": {"rate": GammaPrior(shape=1, rate=0.25), "concentration": 1.0},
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
    rate: a finite mixture has 1 + Poisson(rate) components, whose weights are Dirichlet with this `concentration` each.
    epsilon: a Dirichlet process ends once its sticks leave less than this, which one last component takes.
    expected_clusters: fixes the concentration, b or probability so that the prior expects this many in the data.
    """

    kind: Literal[
        "dirichlet",
        "pitman_yor",
        "stick_breaking",
        "geometric",
        "generalised_gamma",
        "inverse_gaussian",
        "finite_mixture",
    ] = "dirichlet"
    concentration: Parameter | None = None
    discount: Parameter | None = None
    a: Shapes | None = None
    b: Shapes | None = None
    probability: Parameter | None = None
    rate: Parameter | None = None
    epsilon: Annotated[Number, Field(ge=1e-12, le=0.1)] | None = None
    expected_clusters: Annotated[Number, Field(gt=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, settings: Any) -> Any:
        settings = {"kind": settings} if isinstance(settings, str) else settings
        if not isinstance(settings, Mapping):
            return settings
        given = {key: value for key, value in settings.items() if value is not None}
        defaults = dict(PARAMETERS.get(str(given.get("kind", "dirichlet")), {}))
        if defaults and "expected_clusters" in given:
            del defaults[next(iter(defaults))]
        return defaults | given

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        names = list(PARAMETERS[self.kind])
        for name, value in self.parameters().items():
            if name not in names:
                raise ValueError(f"{self.kind} weights have no '{name}'; they take {' and '.join(names)}")
            if not isinstance(value, list):
                self._check_range(name, value)
        if self.epsilon and self.kind != "dirichlet":
            raise ValueError(f"{self.kind} weights have no 'epsilon', which is for dirichlet ones")
        if self.expected_clusters is None:
            return self
        if self.kind == "finite_mixture":
            raise ValueError("finite_mixture weights have no 'expected_clusters'; they expect 1 + 'rate' components")
        if getattr(self, names[0]) is not None:
            raise ValueError(f"give '{names[0]}' or 'expected_clusters', not both; set one to null")
        for name in names[1:]:
            if not isinstance(getattr(self, name), int | float):
                raise ValueError(f"'expected_clusters' needs '{name}' to be one number")
        return self

    def parameters(self) -> dict[str, Value]:
        return {
            name: value
            for name, value in self
            if name not in ("kind", "expected_clusters", "epsilon") and value is not None
        }

    def _check_range(self, name: str, value: float | ScalarPrior) -> None:
        lowest = 0.0
        highest = 1 if name in ("discount", "probability") else math.inf
        if self.kind == "pitman_yor" and name == "concentration" and self.discount is not None:
            lowest = 0 - bounds_of(self.discount)[0]  # it may be negative, down to minus the least discount
        lower, upper = bounds_of(value)
        is_fixed = lower == upper
        may_be_lowest = name == "discount"
        is_on_edge = is_fixed and (upper == highest or (lower == lowest and not may_be_lowest))
        if lower < lowest or upper > highest or is_on_edge:
            allowed = f"above {lowest:g}" if highest == math.inf else f"between {lowest:g} and {highest:g}"
            raise ValueError(f"'{name}' should be {allowed}, or have a prior on that range")


class StickWeights(Options):
    """Subclass this for a stick-breaking prior of your own, with a default for `kind` and a field for each parameter.

    A field of type `Parameter` may be a number or have a prior, and is then learned.
    """

    model_config = ConfigDict(validate_default=True)  # so that a default may be a Pyro distribution

    kind: str

    @abstractmethod
    def shapes(self, parameters: Mapping[str, "Tensor"], stick: "Tensor") -> tuple["Tensor | float", "Tensor | float"]:
        """The positive a_k and b_k of the sticks v_k ~ Beta(a_k, b_k).

        parameters: each field's value in each chain, (chain, 1). stick: the numbers k, from 1, which broadcast.
        """

    def parameters(self) -> dict[str, Value]:
        return {name: value for name, value in self if isinstance(value, int | float | ScalarPrior)}


def _choose_weights(settings: Any) -> Any:
    if isinstance(settings, Weights | StickWeights):
        return settings
    settings = {"kind": settings} if isinstance(settings, str) else settings
    kind = settings.get("kind") if isinstance(settings, Mapping) else None
    if not isinstance(kind, str) or kind in PARAMETERS:
        return Weights.model_validate(settings)
    if found := find_kind(StickWeights, kind):
        return found.model_validate(settings)
    raise ValueError(unknown_kind(kind, [*PARAMETERS, *defined_kinds(StickWeights)]))


AnyWeights = Annotated[SerializeAsAny[Weights | StickWeights], BeforeValidator(_choose_weights)]


def scalar_names(weights: Weights | StickWeights) -> list[str]:
    """Those that the weights' records can have."""
    return list(dict.fromkeys([*PARAMETER_NAMES, *weights.parameters(), "clusters", "components"]))


def truncation_method(weights: Weights | StickWeights, chosen: Method | None) -> Method:
    """The one chosen, if it suits the weights, or else their default."""
    valid = ("stick_breaking",) if getattr(weights, "epsilon", None) else METHODS.get(weights.kind, _STICKS)
    if chosen and chosen not in valid:
        raise ValueError(f"{weights.kind} weights have no {chosen} truncation; choose one of: {', '.join(valid)}")
    return chosen or valid[0]


def require_nested(weights: Weights | StickWeights, chosen: Method | None) -> None:
    if weights.kind == "finite_mixture" or getattr(weights, "epsilon", None):
        raise InputError("these weights draw their own number of components, so they need no adaptive truncation")
    if (method := truncation_method(weights, chosen)) == "finite_dirichlet":
        valid = ", ".join(each for each in METHODS["dirichlet"] if each != method)
        raise InputError(f"finite_dirichlet levels are not nested, so cannot be adaptive; choose one of: {valid}")

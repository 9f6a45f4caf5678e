"""Distributions with mean zero, as users write them. Imports nothing slow."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchbnp.base.options import Integer, Options, Positive
from torchbnp.distributions.settings import BetaPrior, GammaPrior, PositiveParameter, SharePrior

DEFAULTS: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "mean_constrained": {"components": 5, "probability": None},
    "dirichlet": {"concentration": GammaPrior(shape=1, rate=1), "smoothness": BetaPrior(a=1, b=19)},
}


def default_probability(components: int) -> BetaPrior:
    """The mixture's variance grows as (1 − q)^−(J − 1), so its prior mean is finite only for b > J − 1.

    With a smaller b, nearly weightless components far from all the data meet the constraint on the mean for nothing.
    """
    return BetaPrior(a=2, b=2 * (components - 1))


class Distribution(Options):
    """Given in full or as just its kind.

    scale: of the half-t prior on its standard deviation, as a share of the response's.
    components, probability: the mean-constrained mixture's size, and the prior of q in its weights (1 − q)^j.
    concentration, smoothness: the Dirichlet process's, and the share of its variance that is within components.
    """

    kind: Literal["gaussian", "mean_constrained", "dirichlet"] = "gaussian"
    scale: Positive | None = None
    components: Annotated[Integer, Field(ge=2, le=20)] | None = None
    probability: SharePrior | None = None
    concentration: PositiveParameter | None = None
    smoothness: SharePrior | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, settings: Any) -> Any:
        settings = {"kind": settings} if isinstance(settings, str) else settings
        if not isinstance(settings, Mapping):
            return settings
        given = {key: value for key, value in settings.items() if value is not None}
        settings = DEFAULTS.get(str(given.get("kind", cls.model_fields["kind"].default)), {}) | given
        if "components" in settings and "probability" not in given:
            with suppress(TypeError, ValueError, OverflowError):  # a bad count gets its own message
                settings["probability"] = default_probability(int(settings["components"]))
        return settings

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        for name, value in self:
            if value is not None and name not in ("kind", "scale", *DEFAULTS[self.kind]):
                raise ValueError(f"a {self.kind} distribution has no '{name}'")
        return self


class DirichletDistribution(Distribution):
    kind: Literal["dirichlet"] = "dirichlet"


class ConstrainedDistribution(Distribution):
    kind: Literal["mean_constrained"] = "mean_constrained"

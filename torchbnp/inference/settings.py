"""How long to sample."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from torchbnp.base.options import Count, Integer, Number, Options, Positive


class Adaptive(Options):
    """Griffin's adaptive truncation, which takes the chains' draws as its particles and adds atoms until they settle.

    stop_on: the discrepancy between levels: the change in the ESS as a share of the particles, or the largest change
        in the predictive density, on the standard scale, at the points `at` (by default at nine of the rows).
    tolerance, window: stop when the discrepancy has been below the one for the other's number of steps.
    resample_below: the share of the particles under which the ESS sets off a resampling and `moves` sweeps.
    max_level: stop here in any case, with a warning.
    """

    stop_on: Literal["ess", "predictive"] = "ess"
    at: dict[str, Annotated[list[Number], Field(min_length=1)]] | None = None
    tolerance: Positive = 1e-5
    window: Annotated[Count, Field(le=10_000)] = 3
    resample_below: Annotated[Number, Field(gt=0, le=1)] = 0.7
    moves: Annotated[Count, Field(le=10_000)] = 3
    max_level: Annotated[Integer, Field(ge=3, le=20_000)] = 3000

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if self.at is not None and self.stop_on != "predictive":
            raise ValueError("'at' needs stop_on: predictive")
        return self


class Length(NamedTuple):
    """Each chain makes `warmup` iterations that are discarded and `draws` that are kept, of `thin` sweeps each."""

    warmup: int = 200
    draws: int = 1000
    thin: int = 5


class Sampler(Options):
    """Given none of `warmup`, `draws` and `thin`, the chains run until they converge or `max_minutes` have passed.

    Given any of them, they run for that `Length`.

    until: the tables whose convergence ends a run that chooses its length. By default all.
    """

    first_look: ClassVar[int] = 640  # the sweeps before chains that choose their length are first judged

    chains: Annotated[Count, Field(le=10**7)] = 4
    warmup: Annotated[Integer, Field(ge=0, le=10**9)] | None = None
    draws: Annotated[Count, Field(le=10**10)] | None = None  # memory sets a far lower limit, and says which
    thin: Annotated[Count, Field(le=10**6)] | None = None
    max_minutes: Positive = 15
    adaptive: Adaptive | None = None
    until: Annotated[list[str], Field(min_length=1)] | None = None

    @property
    def has_chains(self) -> bool:
        """Whether their number was given. If not, the run chooses it to suit its device."""
        return "chains" in self.model_fields_set

    @property
    def given(self) -> dict[str, int]:
        return {name: value for name in Length._fields if (value := getattr(self, name)) is not None}

    @property
    def length(self) -> Length | None:
        """None if the run chooses it."""
        return Length(**self.given) if self.given else None

    @model_validator(mode="after")
    def _check_until(self) -> Self:
        if self.until and self.adaptive:
            raise ValueError("the chains of an adaptive truncation are judged by their parameters; leave out 'until'")
        return self

    @field_validator("until", mode="before")
    @classmethod
    def _from_one_name(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("adaptive", mode="before")
    @classmethod
    def _from_switch(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

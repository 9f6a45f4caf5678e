"""How long to sample."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchbnp.options import Count, Integer, Number, Options, Positive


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
    window: Count = 3
    resample_below: Annotated[Number, Field(gt=0, le=1)] = 0.7
    moves: Count = 3
    max_level: Annotated[Integer, Field(ge=3, le=20_000)] = 3000

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if self.at is not None and self.stop_on != "predictive":
            raise ValueError("'at' needs stop_on: predictive")
        return self


class Sampler(Options):
    """Each chain makes `warmup` iterations that are discarded and `draws` that are kept, of `thin` sweeps each."""

    chains: Count = 4
    warmup: Annotated[Integer, Field(ge=0)] = 200
    draws: Count = 1000
    thin: Count = 5
    adaptive: Adaptive | None = None

    @field_validator("adaptive", mode="before")
    @classmethod
    def _from_switch(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

"""How long to sample."""

from typing import Annotated

from pydantic import Field

from torchbnp.options import Count, Integer, Options


class Sampler(Options):
    """Each chain makes `warmup` iterations that are discarded and `draws` that are kept, of `thin` sweeps each."""

    chains: Count = 4
    warmup: Annotated[Integer, Field(ge=0)] = 200
    draws: Count = 1000
    thin: Count = 5

"""The model's settings. Imports nothing slow."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from torchbnp.base.options import Number, as_names
from torchbnp.modelling.settings import ModelSettings
from torchbnp.zero_mean.settings import ConstrainedDistribution


class ConstrainedSettings(ModelSettings):
    """`MeanConstrainedMixture` describes the fields."""

    kind: Literal["mean_constrained"] = "mean_constrained"
    columns: Annotated[list[str], BeforeValidator(as_names)] = Field(min_length=1)
    mean: dict[str, Number] = Field(default_factory=dict)
    count: str | None = None
    distribution: ConstrainedDistribution = ConstrainedDistribution()

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        names = self.column_names()
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError(f"columns{' and count' if self.count else ''} should all be different")
        for name in set(self.mean) - set(self.columns):
            raise ValueError(f"'{name}' has a mean, but is not one of the columns")
        return self

    def column_names(self) -> list[str]:
        return [*self.columns, *filter(None, [self.count])]

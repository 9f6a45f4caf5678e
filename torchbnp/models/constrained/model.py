"""The model's settings."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from torchbnp.modelling.model import Model
from torchbnp.options import Number
from torchbnp.zero_mean.settings import ConstrainedDistribution

if TYPE_CHECKING:
    from torchbnp.data.reading.table import Table
    from torchbnp.modelling.problem import Source
    from torchbnp.models.constrained.problem import ConstrainedProblem
    from torchbnp.posterior.storage import Groups


class MeanConstrainedMixture(Model):
    """The density of continuous `columns` whose `mean` is known. A column that it does not list has mean zero.

    count: a column that says how many observations each row stands for.
    """

    kind: Literal["mean_constrained"] = "mean_constrained"
    columns: list[str] = Field(min_length=1)
    mean: dict[str, Number] = Field(default_factory=dict)
    count: str | None = None
    distribution: ConstrainedDistribution = ConstrainedDistribution()

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        names = self._column_names()
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError(f"columns{' and count' if self.count else ''} should all be different")
        for name in set(self.mean) - set(self.columns):
            raise ValueError(f"'{name}' has a mean, but is not one of the columns")
        return self

    def _column_names(self) -> list[str]:
        return [*self.columns, *filter(None, [self.count])]

    def _bind(self, table: "Table") -> "ConstrainedProblem":
        from torchbnp.models.constrained.problem import ConstrainedProblem

        return ConstrainedProblem.from_table(self, table)

    def _restore(self, groups: "Groups", source: "Source") -> "ConstrainedProblem":
        from torchbnp.data.structures.records import Records
        from torchbnp.models.constrained.problem import ConstrainedProblem

        return ConstrainedProblem(self, Records.from_dataset(groups["observed_data"]), source)

"""The model's settings. Imports nothing slow."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from torchbnp.components.settings import Component, Normal, component_type
from torchbnp.data.reading.column_types import ColumnType, from_names
from torchbnp.errors import InputError, suggestion
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.settings import ModelSettings
from torchbnp.options import Integer
from torchbnp.weights.settings import AnyWeights, Method, Weights, require_nested, truncation_method


class MixtureSettings(ModelSettings):
    """`Mixture` describes the fields."""

    kind: Literal["mixture"] = "mixture"
    columns: dict[str, ColumnType] = Field(min_length=1)
    response: str | None = None
    count: str | None = None
    weights: AnyWeights = Weights()
    component: SerializeAsAny[Normal | Component] = Normal()
    truncation: Annotated[Integer, Field(ge=2, le=5000)] | None = None
    truncation_method: Method | None = None
    split_merge: bool = False

    _from_names = field_validator("columns", mode="before")(from_names)

    @field_validator("component", mode="before")
    @classmethod
    def _choose_component(cls, settings: Any) -> Any:
        if isinstance(settings, Normal | Component):
            return settings
        if not isinstance(settings, Mapping):
            raise ValueError(f"should be a mapping of settings or a Component, got {settings!r:.80}")
        return component_type(settings.get("kind", "normal")).model_validate(settings)

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        truncation_method(self.weights, self.truncation_method)
        names = list(self.columns)
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError("columns: a column is listed twice")
        if self.count and self.count.casefold() in map(str.casefold, names):
            raise ValueError(f"count: '{self.count}' is also among the columns")
        if self.response is not None and self.response not in names:
            raise ValueError(
                f"response: '{self.response}' is not among the columns; {suggestion(self.response, names)}"
            )
        if isinstance(self.component, Normal):
            self.component.check_against(names)
        elif (
            self.response
            or self.split_merge
            or any(column != ColumnType(type="continuous") for column in self.columns.values())
        ):
            raise ValueError("response, split_merge and any column type but plain continuous need normal components")
        return self

    @property
    def _method(self) -> Method:
        return truncation_method(self.weights, self.truncation_method)

    def check_adaptive(self, settings: Adaptive) -> None:
        require_nested(self._method)
        if settings.at and (set(settings.at) != set(self.columns) or len(set(map(len, settings.at.values()))) > 1):
            raise InputError(f"adaptive.at needs equally many values for each of: {', '.join(self.columns)}")

    def _column_types(self) -> dict[str, ColumnType]:
        """In their internal order, with the ordinal columns last."""
        return dict(sorted(self.columns.items(), key=lambda item: item[1].type == "ordinal"))

    def column_names(self) -> list[str]:
        indicators = [name for column in self.columns.values() for name in column.censoring.values()]
        return [*self.columns, *(name for name in [*indicators, self.count] if isinstance(name, str))]

"""The model's settings. Imports nothing slow."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from torchbnp.base.errors import InputError, suggestion
from torchbnp.base.options import Integer, as_names
from torchbnp.components.settings import Component, Normal, component_type
from torchbnp.data.reading.column_types import AnyColumnType, ColumnType, from_names
from torchbnp.distributions.settings import PositiveParameter
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.settings import ModelSettings, require_growth
from torchbnp.weights.settings import AnyWeights, Method, Weights, require_nested, truncation_method


class MixtureSettings(ModelSettings):
    """`Mixture` describes the fields."""

    kind: Literal["mixture"] = "mixture"
    columns: dict[str, AnyColumnType] = Field(default_factory=dict)
    response: str | None = None
    count: str | None = None
    weights: AnyWeights = Weights()
    component: SerializeAsAny[Normal | Component] = Normal()
    truncation: Annotated[Integer, Field(ge=2, le=5000)] | None = None
    truncation_method: Method | None = None
    split_merge: bool = False
    group: str | None = None
    group_concentration: PositiveParameter | None = None
    nominal_prior: Literal["light", "uniform"] = "light"

    before_correction: ClassVar[Mapping[str, Any]] = {"nominal_prior": "uniform"}

    @field_validator("columns", mode="before")
    @classmethod
    def _from_names(cls, columns: Any) -> Any:
        if columns is not None and as_names(columns) == []:
            raise ValueError("the list is empty; leave it out to take every column")
        return {} if columns is None else from_names(columns)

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
        if not names:
            return self
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError("columns: a column is listed twice")
        if self.count and self.count.casefold() in map(str.casefold, names):
            raise ValueError(f"count: '{self.count}' is also among the columns")
        if self.response is not None and self.response not in names:
            raise ValueError(
                f"response: '{self.response}' is not among the columns; {suggestion(self.response, names)}"
            )
        if self.group and self.group.casefold() in map(str.casefold, [*names, self.count or ""]):
            raise ValueError(f"group: '{self.group}' is also among the columns, or the count")
        if self.group_concentration and not self.group:
            raise ValueError("group_concentration needs a 'group'")
        if self.split_merge and (self.group or self._discrete):
            raise ValueError("split_merge takes no group, and no count or nominal column")
        if isinstance(self.component, Normal):
            self.component.check_against([name for name in names if name not in self._discrete])
        elif (
            self.response
            or self.split_merge
            or self.group
            or any(column != AnyColumnType(type="continuous") for column in self.columns.values())
        ):
            raise ValueError(
                "response, split_merge, group and any column type but plain continuous need normal components"
            )
        return self

    def settled(self, table: Any) -> Self:
        if self.columns:
            return self
        from torchbnp.data.structures.guessing import guessed_types

        types = guessed_types(table, [name for name in (self.count, self.group) if name])
        named = {name: value for name, value in self if name != "columns"}
        return type(self)(**named, columns=types)

    def check_adaptive(self, settings: Adaptive) -> None:
        require_nested(self.weights, self.truncation_method)
        if self.group:
            raise InputError("a mixture with a group has no adaptive truncation; raise model.truncation if it warns")
        if self._discrete:
            require_growth(settings, self.truncation)
        if settings.at and (set(settings.at) != set(self.columns) or len(set(map(len, settings.at.values()))) > 1):
            raise InputError(f"adaptive.at needs equally many values for each of: {', '.join(self.columns)}")

    def _column_types(self) -> dict[str, ColumnType]:
        """In their internal order: numeric, ordinal, count and nominal columns, and then the group."""
        ordered = sorted(self.columns.items(), key=lambda item: item[1].column_class.place)
        return dict([*ordered, *([(self.group, AnyColumnType(type="nominal"))] if self.group else [])])

    @property
    def _discrete(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.column_class.is_discrete]

    def column_names(self) -> list[str]:
        indicators = [name for column in self.columns.values() for name in column.censoring.values()]
        return [*self.columns, *(name for name in [*indicators, self.count, self.group] if isinstance(name, str))]

"""Validated, immutable settings, shared by the Python API and the YAML files. Imports nothing slow."""

from collections.abc import Iterable, Mapping
from inspect import Parameter, Signature
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from torchbnp.base.errors import InputError, suggestion


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    return value


def as_names(value: Any) -> Any:
    """A name, or any sequence of them such as a DataFrame's `columns`, as a list. An array's go by their numbers."""
    if isinstance(value, str | int):
        return [str(value)]
    if isinstance(value, Mapping) or not isinstance(value, Iterable):
        return value
    return [str(name) if isinstance(name, str | Integral) else name for name in value]


def _distinct_names(value: Any) -> Any:
    names = as_names(value)
    if isinstance(names, list | tuple) and len({str(name).casefold() for name in names}) < len(names):
        raise ValueError("a column is listed twice")
    return names


ColumnNames = Annotated[list[str], BeforeValidator(_distinct_names)]
Integer = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Integer, Field(ge=1)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(gt=0, lt=1)]
Seed = Annotated[Integer, Field(ge=0, lt=2**63)]
Kernels = Literal["auto", "reference", "gpu"]
Precision = Literal["float64", "float32"]


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)  # without relying on where pydantic keeps it


_INHERITED = ("kind", "standardise")  # settings that stand first, but that nobody would give first


class _UnnamedSetting(InputError, TypeError):
    pass


def _without_internals(names: Iterable[str]) -> list[str]:
    """So that `help` and completion show what is ours."""
    inherited = set(dir(BaseModel)) - {"model_copy", "model_dump"}
    return [name for name in names if name not in inherited and not name.startswith("_")]


class _ExplainErrors(ModelMetaclass):
    """Constructors raise InputError. Not in __init__, which pydantic would also call for nested settings."""

    def __call__(cls, *unnamed: Any, **settings: Any) -> Any:
        if unnamed:
            first = next(name for name in cls.__pydantic_fields__ if name not in _INHERITED)  # type: ignore[attr-defined]
            raise _UnnamedSetting(f"{cls.__name__} takes its settings by name, as in {cls.__name__}({first}=...)")
        try:
            return super().__call__(**settings)
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    def __dir__(cls) -> list[str]:
        return _without_internals(super().__dir__())


class Options(BaseModel, metaclass=_ExplainErrors):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """A signature of the settings and their defaults, without the validators in their types."""
        defaults = {
            name: Parameter.empty if each.is_required() else each.get_default(call_default_factory=True)
            for name, each in cls.model_fields.items()
        }
        cls.__signature__ = Signature(
            [Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in defaults.items()]
        )

    def __dir__(self) -> list[str]:
        return _without_internals(super().__dir__())

    def __repr_args__(self) -> Any:
        return [(name, value) for name, value in super().__repr_args__() if value is not None and value != {}]

    @model_validator(mode="before")
    @classmethod
    def _reject_unknown_keys(cls, settings: Any) -> Any:
        if isinstance(settings, Mapping) and cls.model_config["extra"] == "forbid":
            for key in settings:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key '{key}'; {suggestion(str(key), cls.model_fields)}")
        return settings


def _explain(error: ValidationError) -> str:
    lines = []
    for problem in error.errors():
        # Union members are tagged "<name>" so that they can be left out of the key's path.
        key = ".".join(str(part) for part in problem["loc"] if not str(part).startswith("<"))
        if problem["type"] == "missing":
            message = "this key is required"
        elif problem["type"] == "value_error":
            message = problem["msg"].removeprefix("Value error, ")
        else:
            expected = "Input should be a mapping of keys" if problem["type"] == "model_type" else problem["msg"]
            message = f"{expected.replace('Input should', 'should')}, got {problem['input']!r:.80}"
        lines.append(f"{key}: {message}" if key else message)
    return "\n".join(lines)


def flatten_settings(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values under the dotted keys that --set takes."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten_settings(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat

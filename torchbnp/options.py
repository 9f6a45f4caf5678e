"""Validated, immutable settings, shared by the Python API and the YAML files. Imports nothing slow."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from torchbnp.errors import InputError, suggestion


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    return value


def _distinct_names(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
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


class _ExplainErrors(ModelMetaclass):
    """Constructors raise InputError. Not in __init__, which pydantic would also call for nested settings."""

    def __call__(cls, **settings: Any) -> Any:
        try:
            return super().__call__(**settings)
        except ValidationError as error:
            raise InputError(_explain(error)) from None


class Options(BaseModel, metaclass=_ExplainErrors):
    model_config = ConfigDict(frozen=True, extra="forbid")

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

"""What a column holds, as the user declares it."""

import functools
import importlib
import numbers
import pkgutil
import re
import unicodedata
from collections.abc import Iterable, Mapping
from itertools import islice, pairwise
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from torchbnp.base.options import Count, Number, Options, Positive, as_names

Code = int | float | str
Levels = list[Code] | dict[str, list[Code]]

MOST_LEVELS, MOST_COLUMNS = 50, 100
MOST_LABELS = 2000  # of a nominal column
# Python would also read identifiers such as 1_1 and 2e3 as numbers, and round long ones, and so merge them.
_PLAIN_NUMBER = re.compile(r"[-+]?(\d{1,15}(e[-+]\d+)?|(\d{1,15}\.\d*|\.\d+)(e[-+]?\d+)?)")


class ColumnType(Options):
    """A column's type, given in full or as just the name of the type.

    type: "continuous"; "years", a whole age j that stands for (j, j + 1]; "ordinal"; or "binary".
    resolution: continuous values were rounded to this step.
    plus_group: this age and all above mean "this old or older".
    levels: an ordinal column's codes in order, or each level's label with the codes that it collects.
    cutoffs: where the levels meet on the latent scale. The default is evenly spaced about zero.
    left_censored, right_censored: a limit at and beyond which values are censored, or the name of a column that is 1
        where the true value is at most, or at least, the recorded one, and 0 elsewhere.
    """

    type: str
    resolution: Positive | None = None
    plus_group: Annotated[Count, Field(le=10**6)] | None = None
    levels: Levels | None = None
    cutoffs: list[Number] | None = None
    left_censored: Number | str | None = None
    right_censored: Number | str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, settings: Any) -> Any:
        return {"type": settings} if isinstance(settings, str) else settings

    @field_validator("type", mode="before")
    @classmethod
    def _check_type(cls, name: Any) -> Any:
        if name not in cls.choices():
            *others, last = (f"'{choice}'" for choice in cls.choices())
            raise ValueError(f"should be {', '.join(others)} or {last}, got {name!r:.80}")
        return name

    @field_validator("levels", mode="before")
    @classmethod
    def _check_levels(cls, levels: Any, info: ValidationInfo) -> Any:
        return checked_levels(levels, getattr(column_classes().get(info.data.get("type")), "most_levels", MOST_LEVELS))

    @model_validator(mode="after")
    def _check_options_fit_type(self) -> Self:
        takes = self.column_class.options
        for option in ("resolution", "plus_group", "levels", "cutoffs"):
            if getattr(self, option) is not None and option not in takes:
                owner = next(name for name, each in column_classes().items() if option in vars(each).get("options", ()))
                raise ValueError(f"'{option}' applies to {owner} columns, and this one is {self.type}")
        if self.censoring and "left_censored" not in takes:
            raise ValueError(f"only numeric columns can be censored, and not {self.type} ones")
        limits = [limit for limit in self.censoring.values() if not isinstance(limit, str)]
        if len(limits) == 2 and limits[0] >= limits[1]:
            raise ValueError("'left_censored' should be below 'right_censored'")
        check_cutoffs(self.cutoffs, self.levels)
        return self

    @classmethod
    def choices(cls) -> list[str]:
        """The types that it takes."""
        return [name for name, each in column_classes().items() if not each.is_discrete]

    @property
    def column_class(self) -> Any:
        """The type's subclass of `Column`."""
        return column_classes()[self.type]

    @property
    def codes(self) -> list[Code]:
        """Of all its levels."""
        return (
            [code for group in self.levels.values() for code in group]
            if isinstance(self.levels, dict)
            else self.levels or []
        )

    @property
    def censoring(self) -> dict[int, float | str]:
        """The limit or indicator column on the left (−1) and on the right (1), where there is one."""
        return {side: rule for side, rule in ((-1, self.left_censored), (1, self.right_censored)) if rule is not None}


class AnyColumnType(ColumnType):
    """A mixture's columns may also be a "count" of 0, 1, 2, …, or "nominal", with `levels` in no order."""

    @classmethod
    def choices(cls) -> list[str]:
        return list(column_classes())

    @model_validator(mode="before")
    @classmethod
    def _from_plain(cls, settings: Any) -> Any:
        return settings.model_dump() if isinstance(settings, ColumnType) else settings


@functools.cache
def column_classes() -> dict[Any, Any]:
    """Each type's subclass of `Column`, from the files of `data.structures.types`, which are named after them."""
    package = importlib.import_module("torchbnp.data.structures.types")
    found: dict[Any, Any] = {}
    for file in pkgutil.iter_modules(package.__path__):
        module = importlib.import_module(f"{package.__name__}.{file.name}")
        own = [each for each in vars(module).values() if isinstance(each, type) and each.__module__ == module.__name__]
        found[file.name] = next(each for each in own if hasattr(each, "settle"))
    return dict(sorted(found.items(), key=lambda item: item[1].place))


def from_names(columns: Any) -> Any:
    """The short form of some columns: a name, or a list of names, makes them continuous."""
    names = as_names(columns)
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return dict.fromkeys(names, "continuous") if listed else columns


def code_key(code: Any) -> float | str:
    """The form in which codes are compared: 3, 3.0 and "3" are one code, and case and outer spaces do not count."""
    text = " ".join(unicodedata.normalize("NFKC", str(code)).split()).casefold()
    number = {"true": "1", "false": "0"}.get(text, re.sub(r",0{1,2}$", "", text))
    return float(number) if _PLAIN_NUMBER.fullmatch(number) else text


def as_code(value: Any) -> Any:
    """A category such as an interval of `pandas.cut`, or a date, is known by its text."""
    if value is None or isinstance(value, int | float | str | list | Mapping):
        return value
    return value.item() if isinstance(value, numbers.Real) and hasattr(value, "item") else str(value)


def checked_levels(levels: Any, most: int = MOST_LEVELS) -> Any:
    """Validate a `levels` setting, turning a label's single code into a list."""
    if levels is None:
        return None
    if isinstance(levels, Mapping):
        levels = {str(k): list(v) if isinstance(v, list | tuple | range) else [v] for k, v in levels.items()}
        codes = [code for group in levels.values() for code in group]
    elif isinstance(levels, Iterable) and not isinstance(levels, str | set | frozenset):
        codes = levels = [as_code(code) for code in islice(levels, 10_000)]
    else:
        raise ValueError(f"should be a list of codes, or labels with their codes, got {levels!r}")
    if not 2 <= len(levels) <= most:
        raise ValueError(
            f"{'an ordinal' if most == MOST_LEVELS else 'a nominal'} column needs 2 to {most} levels, got {len(levels)}"
        )
    # Words that differ only in case may be declared as different levels.
    keys = [str(code).strip() if isinstance(code_key(code), str) else code_key(code) for code in codes]
    for position, code in enumerate(codes):
        if code is None or isinstance(code, list | Mapping):
            raise ValueError(f"a code should be a number or a word, got {code!r}")
        if keys[position] in keys[:position]:
            raise ValueError(f"the code {code!r} is listed twice")
    return levels


def check_cutoffs(cutoffs: list[float] | None, levels: Levels | None) -> None:
    if cutoffs is None:
        return
    if levels is None or len(cutoffs) != len(levels) - 1 or any(a >= b for a, b in pairwise(cutoffs)):
        raise ValueError("'cutoffs' needs 'levels' too, and should be increasing numbers, one fewer than the levels")

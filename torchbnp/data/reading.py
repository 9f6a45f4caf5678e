"""The settings that say how to read a table, where the table itself cannot. Imports nothing slow."""

import codecs
from typing import Any, Literal

from pydantic import field_validator

from torchbnp.data.column_types import Code
from torchbnp.options import Options

DateUnit = Literal["year", "month", "day"]


class Reading(Options):
    """missing: further codes for a missing value, for all columns or under each column's name.
    genuine: columns whose values are real although they look like such codes.
    decimal: the decimal mark. The other of the two then separates thousands.
    day_first: whether 03/04/2010 is in April.
    dates: the period that a date in the time column stands for.
    table: the sheet of a workbook, or the object in an .rda file.
    """

    missing: list[Code] | dict[str, list[Code]] | None = None
    genuine: list[str] | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    dates: DateUnit | None = None
    encoding: str | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    table: str | None = None

    @field_validator("missing", "genuine", mode="before")
    @classmethod
    def _from_single(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {str(name): cls._from_single(codes) for name, codes in value.items()}
        return [value] if isinstance(value, int | float | str) else value

    @field_validator("table", mode="before")
    @classmethod
    def _from_number(cls, name: Any) -> Any:
        return str(name) if isinstance(name, int) else name

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"'{name}' is not a known encoding; try utf-8, cp1252, cp1251 or shift_jis") from None
        return name and codecs.lookup(name).name

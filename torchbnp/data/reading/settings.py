"""The settings that say how to read a table, where the table itself cannot. Imports nothing slow."""

import codecs
import datetime
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

from pydantic import field_validator

from torchbnp.base.options import Options
from torchbnp.data.reading.column_types import Code

DateUnit = Literal["year", "month", "day", "hour", "minute"]


class Reading(Options):
    """missing: further codes for a missing value, for all columns or under each column's name.
    genuine: columns whose values are real although they look like such codes.
    decimal: the decimal mark. The other of the two then separates thousands.
    day_first: whether 03/04/2010 is in April.
    dates: the period that a date in the time column stands for.
    ties: which continuous columns count as rounded. By default those with ties on a coarse grid or in heaps, and with
        "heavy", only those with 50 distinct values or fewer, or a tenth of their rows on one.
    table: the sheet of a workbook, the object in an .rda file, or the file in an archive.
    value_labels: false keeps the codes of a Stata, SPSS or SAS file, and does not read its labels in their place.
    match_case: true keeps labels apart that differ only in case, such as the genotypes AA, Aa and aa.
    where: keep the rows in which each of these columns has a value, one of a list, or lies in a closed range such as
        {from: 1996, to: 2010}.
    """

    missing: list[Code] | dict[str, list[Code]] | None = None
    genuine: list[str] | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    dates: DateUnit | None = None
    ties: Literal["grid", "heavy"] | None = None
    encoding: str | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    table: str | None = None
    value_labels: bool | None = None
    match_case: bool | None = None
    where: dict[str, Any] | None = None

    def within(self, group: Mapping[str, Code]) -> Self:
        return self.model_copy(update={"where": (self.where or {}) | dict(group)})

    @field_validator("where")
    @classmethod
    def _check_conditions(cls, where: dict[str, Any] | None) -> dict[str, Any] | None:
        return where and {name: _condition(name, wanted) for name, wanted in where.items()}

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


def _condition(name: str, wanted: Any) -> Code | list[Code] | dict[str, Code]:
    if isinstance(wanted, Mapping):
        ends = {side: _code(name, end) for side, end in wanted.items() if end is not None}
        if not ends or set(ends) - {"from", "to"}:
            raise ValueError(f"{name}: a range takes 'from', 'to' or both, got {dict(wanted)}")
        return ends
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        return _code(name, wanted)
    if not (codes := [_code(name, code) for code in wanted]):
        raise ValueError(f"{name}: the list is empty, so no row would be kept")
    return codes


def _code(name: str, value: Any) -> Code:
    if isinstance(value, bool | str | datetime.date):
        return str(value)
    if not isinstance(value, numbers.Real):
        raise ValueError(f"{name}: should be a value, a list of values, or a range with 'from' and 'to'; got {value!r}")
    return int(value) if isinstance(value, numbers.Integral) else float(value)

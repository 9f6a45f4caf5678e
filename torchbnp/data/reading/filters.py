"""Keeping the rows that `data.where` asks for, and finding the groups of `by`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.cells.labels import key_among
from torchbnp.data.reading.cells.typed import as_stored, other_names
from torchbnp.data.reading.column_types import Code, code_key
from torchbnp.data.reading.table import Table
from torchbnp.data.reading.times.dates import holds_dates, read_dates, with_time_of_day

_Prepared = TypeVar("_Prepared")

MOST_LISTED = 12  # values, in a message
MOST_GROUPS = 200
FEWEST_IN_GROUP = 10  # observations; fewer would show little but the prior

Group = dict[str, Code]


def filtered(table: Table) -> Table:
    """Apply the table's `reading.where`. Each condition counts the rows that it takes from those still left."""
    for name, wanted in (table.reading.where or {}).items():
        condition = f"{name} is {_in_words(wanted)}"
        kept = _within(table, name, wanted) if isinstance(wanted, dict) else _among(table, name, wanted)
        if not kept.any():
            left = " that the earlier filters leave" if table.findings.filtered else ""
            raise InputError(
                f"{table.source}: data.where keeps no row: none{left} is one where {condition}. "
                f"That column has {_held(table, name)}"
            )
        table.findings.filtered[condition] = int((~kept).sum())
        table = table.select(kept)
    return table


def groups_of(table: Table, by: Sequence[str]) -> list[Group]:
    """The combinations of values that occur, in order. A row that lacks one belongs to no group, and is counted."""
    table.require_columns(by)
    keys, spellings, complete = {}, {}, np.ones(len(table.frame), bool)
    for name in by:
        cells = table.labels(name)
        table.drop(complete & cells.isna().to_numpy(), f"no value in column '{name}'")
        complete &= cells.notna().to_numpy()
        own = table.keys(name, cells)
        keys[name] = cells.map(own).to_numpy(object)
        spellings[name] = {
            key: str(value) if isinstance(key, str) else _plain(value) for value, key in reversed(own.items())
        }
    found = set(zip(*(column[complete] for column in keys.values()), strict=True))
    if not found:
        raise InputError(f"{table.source}: no row has a value in {' and '.join(by)}, so there is no group to fit")
    if len(found) > MOST_GROUPS:
        raise InputError(f"{table.source}: by {', '.join(by)} makes {len(found):,} groups; the limit is {MOST_GROUPS}")
    ordered = sorted(found, key=lambda values: list(map(_numbers_first, values)))
    return [{name: spellings[name][key] for name, key in zip(by, values, strict=True)} for values in ordered]


def group_name(group: Group) -> str:
    return ", ".join(f"{name} {value}" for name, value in group.items())


def require_group_size(observations: int) -> None:
    if observations < FEWEST_IN_GROUP:
        raise InputError(f"it is too small, with {observations} observation(s) where {FEWEST_IN_GROUP} are needed")


def _among(table: Table, name: str, wanted: Code | list[Code]) -> NDArray[np.bool_]:
    listed = wanted if isinstance(wanted, list) else [wanted]
    table, places = table.one_of_each(name)
    cells = table.labels(name, listed)
    keys = table.keys(name, cells)
    codes = {key_among(code, set(keys.values())): code for code in listed}
    also = {key_among(other, set(keys.values())) for other in other_names(listed, table.value_labels(name))}
    matching = [value for value, key in keys.items() if key in codes or key in also]
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan)
        also = {stored for key in codes if isinstance(key, float) and (stored := as_stored(key, values)) != key} | also
        matching += [value for value in keys if float(value) in also]
    if matching and not also and (absent := [str(code) for key, code in codes.items() if key not in keys.values()]):
        table.findings.warn(f"data.where lists {', '.join(absent)} for column '{name}', which no row has.")
    return cells.isin(matching).to_numpy(bool)[places]


def _within(table: Table, name: str, ends: Mapping[str, Code]) -> NDArray[np.bool_]:
    """Among dates, a year or a month as an end stands for the whole of it."""
    if holds_dates(table, name):
        values: NDArray[Any] = with_time_of_day(table, name, read_dates(table, name))
        kept = ~np.isnat(values)
    else:
        values = table.numbers(name)
        kept = ~np.isnan(values)
    for side, end in ends.items():
        try:
            if values.dtype.kind == "M":
                limit: Any = np.datetime64(str(end))
            else:
                codes = other_names([end], table.value_labels(name)) if isinstance(end, str) else []
                limit = np.float64(as_stored(np.float64(codes[-1] if codes else end), values))
        except ValueError:
            expected = "a date such as 2010-03-31" if values.dtype.kind == "M" else "a number"
            raise InputError(f"data.where.{name}.{side} should be {expected}, got {end!r}") from None
        coarse = values.astype(limit.dtype)
        kept &= coarse >= limit if side == "from" else coarse <= limit
    return kept


def _in_words(wanted: Any) -> str:
    if not isinstance(wanted, dict):
        return " or ".join(map(str, wanted)) if isinstance(wanted, list) else str(wanted)
    if len(wanted) == 2:
        return f"from {wanted['from']} to {wanted['to']}"
    return f"at least {wanted['from']}" if "from" in wanted else f"at most {wanted['to']}"


def _held(table: Table, name: str) -> str:
    values = sorted({_plain(value) for value in table.cells(name).dropna().unique()}, key=_numbers_first)
    if len(values) > MOST_LISTED:
        return f"{len(values):,} values, from {values[0]} to {values[-1]}"
    return ", ".join(map(str, values)) or "no values"


def _numbers_first(value: Code) -> tuple[bool, Code]:
    return isinstance(value, str), value


def _plain(value: Any) -> Code:
    """A cell as it would be written in an experiment file."""
    key = code_key(value)
    if isinstance(key, str) or pd.api.types.is_bool(value) or str(value).casefold() in ("true", "false"):
        return str(value)
    return int(key) if key.is_integer() else key


def prepare_groups(
    table: Table, by: Sequence[str], prepare: Callable[[Group], _Prepared]
) -> tuple[list[tuple[Group, _Prepared]], list[tuple[Group, str]]]:
    """What `prepare` makes of each group, and why it refused the others. It must take at least one."""
    prepared, skipped = [], []
    for group in groups_of(table, by):
        try:
            prepared.append((group, prepare(group)))
        except InputError as error:
            skipped.append((group, str(error)))
    if not prepared:
        raise InputError(f"no group can be fitted. For {group_name(skipped[0][0])}: {skipped[0][1]}")
    return prepared, skipped


def skipped_warning(group: Group, reason: str) -> str:
    return f"The group {group_name(group)} was not fitted: {reason}."

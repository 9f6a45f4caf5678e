"""From a user's data to the table that a model reads."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from torchbnp.data.reading.filters import filtered
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.reading.layout.summary_rows import without_summary_rows
from torchbnp.data.reading.reader import read_table
from torchbnp.data.reading.settings import Reading
from torchbnp.data.reading.table import Table, header_key
from torchbnp.modelling.settings import ModelSettings

Data: TypeAlias = Any  # a table in memory, or the path of a file


def table_for(model: ModelSettings, data: Data, reading: Reading, others: Iterable[ModelSettings] = ()) -> Table:
    """`others` are further models that will read the same table."""
    return filtered(unfiltered_table(model, data, reading, others))


def unfiltered_table(model: ModelSettings, data: Data, reading: Reading, others: Iterable[ModelSettings] = ()) -> Table:
    models = (model, *others)
    levels = list(_leaves([reading.where, *(list(_declared_levels(each.model_dump())) for each in models)]))
    if not isinstance(data, str | PathLike):
        # Only a list of columns has an order that the user chose. Roles are never assigned by position.
        frame = as_frame(data, model.column_names() if hasattr(model, "columns") else ())
        table = Table.of(frame, getattr(model, "time", None)).read_as(reading)
        return with_factors_of(models, without_summary_rows(table, levels))
    names = [name for each in models for name in each.column_names()] + list(reading.where or ())
    words = re.findall(r"\w+", f"{model.model_dump_json()} {reading.where or ''}")
    return with_factors_of(models, read_table(Path(data), names, reading, words, levels))


def with_factors_of(models: Iterable[ModelSettings], table: Table) -> Table:
    """Tell the table which columns a formula wraps in C(), since those may mix numbers and words."""
    settings = " ".join(str(leaf) for model in models for leaf in _leaves(model.model_dump()))
    names = re.findall(r"\bC\(\s*(?:`([^`]+)`|(\w+))\s*[,)]", settings)
    return replace(table, wrapped_in_c=frozenset(header_key(quoted or plain) for quoted, plain in names))


def _declared_levels(settings: Any) -> Iterator[Any]:
    for key, value in settings.items() if isinstance(settings, Mapping) else ():
        yield from [value] if key == "levels" else _declared_levels(value)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(each)
    else:
        yield value

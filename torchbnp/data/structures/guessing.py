"""The types of all a table's columns, for a model that was given none."""

from collections.abc import Sequence

import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table, header_key
from torchbnp.data.structures.covariates import is_factor, read_covariates


def guessed_types(table: Table, left_out: Sequence[str]) -> dict[str, str]:
    """Numbers are continuous, ordered categories ordinal, and words, truth values and two-valued numbers nominal.

    The index, the mark of simulated data, and a column that a filter has made constant are left out too.
    """
    skipped = {*left_out, "simulated", *(table.index.names if table.index is not None else ())}
    skipped |= {name for name in table.reading.where or () if table.column(name).nunique() < 2}
    names = [str(name) for name in table.frame.columns if header_key(name) not in set(map(header_key, skipped))]
    if not names:
        raise InputError(f"{table.source} has no column to model")
    advice = "list the model's 'columns' without it"
    for name in names:
        if not name.strip() or pd.api.types.is_datetime64_any_dtype(table.column(name)):
            raise InputError(f"{table.source}: column '{name}' holds dates or has no name; {advice}")
    types = {}
    for name, column in read_covariates(table, names).items():
        distinct, present = column.nunique(), column.dropna()
        if distinct == len(present) > 2 and (is_factor(column) or (present.diff()[1:] == 1).all()):
            raise InputError(f"{table.source}: column '{name}' looks like the rows' labels; {advice}")
        if getattr(table.column(name).dtype, "ordered", False):
            types[name] = "ordinal"
        else:
            types[name] = "nominal" if is_factor(column) or distinct == 2 < len(present) else "continuous"
    return types

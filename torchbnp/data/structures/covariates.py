"""The columns that formulas read, as a frame of numbers and factors."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchbnp.base.errors import InputError
from torchbnp.data.reading.cells.labels import Key, as_typed, key_among, label_keys, numbers_first
from torchbnp.data.reading.cells.numerals import NUMERAL
from torchbnp.data.reading.column_types import MOST_LEVELS, as_code, code_key
from torchbnp.data.reading.table import Table, header_key
from torchbnp.data.reading.times.dates import holds_dates, read_days

MOST_PATTERNS, MOST_CODES = 16, 20


def read_covariates(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """Columns of words, and categorical ones, become factors. Missing values stay missing."""
    table.require_columns(names)
    columns = {name: _numbers_or_factor(table, name) for name in names}
    return pd.DataFrame(columns, pd.RangeIndex(len(table.frame)))


def read_covariates_like(table: Table, fitted: pd.DataFrame) -> pd.DataFrame:
    """New rows, with the fitted columns' types and levels, and nothing missing."""
    table.require_columns(fitted.columns)
    columns = {}
    for name, column in fitted.items():
        cells = table.labels(name, column.cat.categories) if is_factor(column) else table.cells(name)
        table.require(name, cells.notna().to_numpy(), "is missing, and a prediction needs every covariate")
        if is_factor(column):
            columns[name] = read_factor(table, name, list(column.cat.categories))
        else:
            columns[name] = read_days(table, name) if holds_dates(table, name) else table.numbers(name)
    return pd.DataFrame(columns, pd.RangeIndex(len(table.frame)))


def read_factor(table: Table, name: str, levels: Sequence[str] | None = None) -> pd.Categorical:
    """By default the levels are those that occur: in a categorical column's own order, or else sorted."""
    cells = table.labels(name, levels or ())
    if levels is None:
        table.refuse_labels(name, cells)
        return _factor(table, name, cells, table.keys(name, cells))
    keys = label_keys(levels, match_case=True)
    index = {keys[level]: position for position, level in enumerate(levels)}
    found = {label: index.get(key_among(label, index), -1) for label in cells.dropna().unique()}
    codes = cells.map(found).to_numpy(float, na_value=-1)
    known = (codes >= 0) | cells.isna().to_numpy()
    table.require(name, known, f"is not one of the fitted levels {', '.join(levels[:20])}")
    return pd.Categorical.from_codes(codes.astype(int), levels)


def read_identifiers(table: Table, name: str) -> pd.Categorical:
    """A factor of the text as it was typed."""
    cells = table.labels(name)
    keys: dict[Any, Key] = {label: as_typed(label) for label in cells.dropna().unique()}
    table.refuse_labels(name, cells, are_identifiers=True)
    table.warn_of_lookalikes(name, keys)
    return _factor(table, name, cells, keys)


def find_identifiers(table: Table, name: str, fitted: Sequence[str]) -> np.ndarray:
    """Each row's place among the fitted ones, or −1. A number has lost its spelling, so it matches any one such."""
    cells, typed = table.labels(name, fitted), {as_typed(label): place for place, label in enumerate(fitted)}
    by_number: dict[Key, list[int]] = defaultdict(list)
    for place, label in enumerate(fitted):
        by_number[code_key(label)].append(place)
    found = {}
    for label in cells.dropna().unique():
        places = by_number[code_key(label)]
        if not pd.api.types.is_numeric_dtype(cells):
            places = [typed[text] for text in (as_typed(label), f"{label}.0") if text in typed][:1]
        elif len(places) > 1:
            problem = f"could be {' or '.join(fitted[place] for place in places)}; give this column as text"
            table.require(name, cells.ne(label).to_numpy(bool, na_value=True), problem)
        found[label] = places[0] if places else -1
    return cells.map(found).to_numpy(float, na_value=-1).astype(int)


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def complete_rows(table: Table, frame: pd.DataFrame) -> np.ndarray:
    """Which of the table's rows have every column of the frame. The others are counted under the first they lack."""
    complete = np.ones(len(frame), bool)
    for name, missing in frame.isna().items():
        table.drop(complete & missing.to_numpy(), f"no value in column '{name}'")
        complete = complete & ~missing.to_numpy()
    if not complete.any():
        reasons = ", ".join(f"{count:,} with {reason}" for reason, count in table.findings.dropped.items())
        raise InputError(f"every row has a missing value that the model cannot do without: {reasons}")
    return complete


def without_unused_levels(frame: pd.DataFrame) -> pd.DataFrame:
    used = {name: column.cat.remove_unused_categories() for name, column in frame.items() if is_factor(column)}
    return frame.assign(**used).reset_index(drop=True)


def representative_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Every distinct row if they are few. Otherwise a typical row, and then its variations in one column at a time."""
    if frame.columns.empty:
        return pd.DataFrame(index=range(1))
    if len(distinct := frame.drop_duplicates()) <= MOST_PATTERNS:
        return distinct.sort_values(list(frame.columns), ignore_index=True)

    def choices(column: pd.Series) -> list[object]:
        if is_factor(column) or column.nunique() <= 4:
            return column.value_counts().index.tolist()
        return column.quantile([0.5, 0.1, 0.9], interpolation="nearest").tolist()

    values = {name: choices(column) for name, column in frame.items()}
    typical = {name: each[0] for name, each in values.items()}
    rows = [typical, *(typical | {name: value} for name, each in values.items() for value in each[1:])]
    return pd.DataFrame(rows).astype(frame.dtypes).drop_duplicates(ignore_index=True).head(MOST_PATTERNS)


def describe_rows(frame: pd.DataFrame) -> list[str]:
    def words(row: dict[str, object]) -> str:
        return ", ".join(f"{name}={v:.4g}" if isinstance(v, float) else f"{name}={v}" for name, v in row.items())

    return [words(row) for row in frame.to_dict("records")] or ["all"] * len(frame)


def covariates_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    numbers = [column.cat.codes if is_factor(column) else column for _, column in frame.items()]
    levels = {name: list(column.cat.categories) if is_factor(column) else None for name, column in frame.items()}
    values = np.array(numbers, float).reshape(len(numbers), len(frame)).T
    return xr.Dataset({"covariates": (("row", "covariate"), values)}, attrs={"levels": json.dumps(levels)})


def stored_covariates(dataset: xr.Dataset) -> pd.DataFrame:
    values, levels = dataset["covariates"].to_numpy(), json.loads(dataset.attrs["levels"])
    columns = {
        name: column if labels is None else pd.Categorical.from_codes(column.astype(int), labels)
        for (name, labels), column in zip(levels.items(), values.T, strict=True)
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(values)))


def _factor(table: Table, name: str, cells: pd.Series, keys: dict[Any, Key]) -> pd.Categorical:
    spelling = {key: str(label) for label, key in reversed(keys.items())}
    categories = getattr(table.column(name).dtype, "categories", [])
    declared = {code_key(as_code(category)): place for place, category in enumerate(categories)}
    order = sorted(spelling, key=lambda key: (declared.get(code_key(spelling[key]), 0), numbers_first(spelling[key])))
    index = {key: place for place, key in enumerate(order)}
    codes = cells.map({label: index[key] for label, key in keys.items()}).to_numpy(float, na_value=-1)
    return pd.Categorical.from_codes(codes.astype(int), [spelling[key] for key in order])


def _are_codes(table: Table, name: str, cells: pd.Series) -> bool:
    """Digits that are padded with zeros, or that are kept as text in a table that has numbers elsewhere."""
    if pd.api.types.is_numeric_dtype(cells) or not cells.str.fullmatch("[0-9]+").all():
        return False
    if cells.str.match("0[0-9]").any():
        return True
    has_numbers = not table.frame.select_dtypes("number").columns.empty
    is_text = pd.api.types.infer_dtype(column := table.column(name)) == "string" and column.count() == len(cells)
    return has_numbers and is_text and cells.nunique() <= MOST_CODES


def _numbers_or_factor(table: Table, name: str) -> pd.Categorical | np.ndarray:
    """A column that is mostly numbers must be all numbers, so that a typing error cannot turn it into a factor."""
    cells = table.cells(name).dropna()
    if cells.empty:
        raise InputError(f"{table.source}: column '{name}' has no values")
    is_wrapped = header_key(name) in table.wrapped_in_c
    if not is_factor(table.column(name)) and holds_dates(table, name):
        if pd.api.types.infer_dtype(table.column(name)) != "string":
            table.findings.warn(f"Column '{name}' holds dates, which formulas take as days since 1970, as R does.")
            return read_days(table, name)
        if not is_wrapped:
            table.findings.warn(
                f"Column '{name}' holds dates as text, so it is a factor with a level for each. For a trend, give "
                "it as a number, or as dates in a DataFrame."
            )
    numerals = 1.0 if pd.api.types.is_numeric_dtype(cells) else cells.str.fullmatch(NUMERAL).mean()
    if numerals > 0.5 and (numerals == 1 or not is_wrapped) and not is_factor(table.column(name)):
        if not _are_codes(table, name, cells):
            try:
                values = table.numbers(name)
            except InputError as error:
                is_few = numerals < 1 and cells.nunique() <= MOST_CODES
                raise InputError(f"{error}" + f". If it is a factor, write C({name})" * is_few) from None
            table.refuse_codes(name, values)
            return values
        table.findings.warn(
            f"Column '{name}' holds digits as text, such as '{cells.min()}', so it is a factor. For one slope, write "
            f"I({name}) in the formula."
        )
    factor = read_factor(table, name)
    if len(factor.categories) > 4 * MOST_LEVELS:
        raise InputError(
            f"{table.source}: column '{name}' has {len(factor.categories):,} labels, too many for a factor"
        )
    return factor

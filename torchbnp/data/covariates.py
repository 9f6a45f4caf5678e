"""The columns that formulas read, as a frame of numbers and factors."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from torchbnp.data.column_types import MOST_LEVELS, code_key
from torchbnp.data.numerals import NUMERAL
from torchbnp.data.table import Table
from torchbnp.errors import InputError

MOST_PATTERNS = 16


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
        table.require(name, table.cells(name).notna().to_numpy(), "is missing, and a prediction needs every covariate")
        columns[name] = (
            read_factor(table, name, list(column.cat.categories)) if is_factor(column) else table.numbers(name)
        )
    return pd.DataFrame(columns, pd.RangeIndex(len(table.frame)))


def read_factor(table: Table, name: str, levels: Sequence[str] | None = None) -> pd.Categorical:
    """By default the levels are those that occur: in a categorical column's own order, or else sorted."""
    cells, dtype = table.cells(name), table.column(name).dtype
    found = {code: code_key(code) for code in cells.dropna().unique()}
    if levels is None:
        spelling = {key: str(code) for code, key in reversed(found.items())}
        declared = [code_key(code) for code in getattr(dtype, "categories", [])]
        keys = declared or sorted(spelling, key=lambda key: (isinstance(key, str), key))
        levels = [spelling[key] for key in dict.fromkeys(keys) if key in spelling]
    index = {code_key(level): position for position, level in enumerate(levels)}
    codes = cells.map({code: index.get(key, -1) for code, key in found.items()}).to_numpy(float, na_value=-1)
    known = (codes >= 0) | cells.isna().to_numpy()
    table.require(name, known, f"is not one of the fitted levels {', '.join(levels[:20])}")
    return pd.Categorical.from_codes(codes.astype(int), levels)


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


def _numbers_or_factor(table: Table, name: str) -> pd.Categorical | np.ndarray:
    """A column that is mostly numbers must be all numbers, so that a typing error cannot turn it into a factor."""
    cells = table.cells(name).dropna()
    if cells.empty:
        raise InputError(f"{table.source}: column '{name}' has no values")
    numeric = pd.api.types.is_numeric_dtype(cells) or cells.str.fullmatch(NUMERAL).mean() > 0.5
    if numeric and not is_factor(table.column(name)):
        values = table.numbers(name)
        table.refuse_codes(name, values)
        return values
    factor = read_factor(table, name)
    if len(factor.categories) > 4 * MOST_LEVELS:
        raise InputError(
            f"{table.source}: column '{name}' has {len(factor.categories):,} labels, too many for a factor"
        )
    return factor

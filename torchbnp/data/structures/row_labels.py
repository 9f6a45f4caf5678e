"""Keeping a DataFrame's own labels for its rows, so that results align with it whatever its order."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray


def labels_at(index: pd.Index | None, positions: Any, name: str | None = None) -> pd.Index:
    """With no index, as for a file, rows are known by their positions."""
    labels = pd.Index(positions) if index is None else index[np.asarray(positions)]
    return labels.rename(name) if labels.names == [None] else labels


def positions_of(index: pd.Index | None, labels: list[Any]) -> NDArray[np.int64]:
    """−1 for a label that is absent. Whole numbers are positions, unless the labels are whole numbers too."""
    if index is None or not index.is_unique or (index.dtype.kind not in "iu" and pd.Index(labels).dtype.kind in "iu"):
        return np.asarray(labels)
    return index.get_indexer(labels)


def aligned_with(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """A table that has one row for each label takes them as its index, less any name that a column of its own has."""
    if len(table) != len(index):
        return table
    return table.set_axis(index.set_names([None if name in table else name for name in index.names]))


def index_to_dataset(index: pd.Index) -> xr.Dataset:
    """Numbers and dates keep their types. Any other label is stored as text."""
    levels = {}
    for place, name in enumerate(index.names):
        values = index.get_level_values(place)
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf"
        is_time = isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) or pd.api.types.is_integer_dtype(values)
        attributes = {"dtype": str(values.dtype) if is_plain or is_time else "object"}
        attributes |= {"name": name} if isinstance(name, str) else {}
        stored = values.to_numpy() if is_plain else np.array([str(each) for each in values], object)
        levels[f"level_{place}"] = ("position", stored, attributes)
    return xr.Dataset(levels)


def stored_index(dataset: xr.Dataset) -> pd.Index:
    levels = []
    for stored in (dataset[f"level_{place}"] for place in range(len(dataset))):
        values = pd.Index(stored.to_numpy(), name=stored.attrs.get("name"))
        levels.append(values.where(values != "<NA>").astype(stored.attrs["dtype"]))
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

"""Any table in memory, as a pandas DataFrame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError


def as_frame(data: Any, names: Sequence[str] = ()) -> pd.DataFrame:
    """Columns that have no names take these, if they are as many, and otherwise their numbers from 0."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "collect"):  # a lazy frame
        data = data.collect()
    if hasattr(data, "to_arrow") and hasattr(data, "columns"):  # Polars
        data = data.to_arrow()
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):
        data = arrow_frame(data)
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    elif hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        import pyarrow

        data = arrow_frame(pyarrow.table(data))
    frame = _converted(data)
    is_unnamed = isinstance(frame.columns, pd.RangeIndex) or list(frame.columns) in ([""], [0])
    are_numbers = set(names) <= set(map(str, range(frame.shape[1])))
    return (
        frame.set_axis(list(names), axis=1)
        if is_unnamed and len(names) == frame.shape[1] and not are_numbers
        else frame
    )


def arrow_frame(table: Any) -> pd.DataFrame:
    """Whole numbers with gaps would become floats, which merge long identifiers. Those stay whole."""
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_rounded = str(column.type) in ("int64", "uint64") and column.null_count and name in frame
        if is_rounded and frame[name].dtype.kind == "f" and frame[name].abs().max() >= 2**53:
            frame[name] = pd.array(column.to_pylist(), "Int64" if str(column.type) == "int64" else "UInt64")
    return frame


def _converted(data: Any) -> pd.DataFrame:
    if hasattr(data, "detach"):  # a tensor
        data = data.detach().cpu().numpy()
    if not isinstance(data, pd.DataFrame | pd.Series | np.ndarray | Mapping | list | tuple):
        raise InputError(
            "the data should be a pandas DataFrame, a Polars or Arrow table, a Series or an array, got "
            f"{type(data).__name__}"
        )
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"the data are not a table of rows and columns: {error}") from None

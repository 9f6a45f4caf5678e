"""Parquet and Feather files."""

import io
from typing import Any

import pandas as pd

from torchbnp.data.reading.formats.shared import numbered, parsing
from torchbnp.data.reading.frames import arrow_frame
from torchbnp.data.reading.limits import require_cells


def parquet_frame(content: bytes, source: str) -> pd.DataFrame:
    from pyarrow import parquet

    with parsing(source, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        require_cells(file.metadata.num_rows * file.metadata.num_columns, source)
        return _from_arrow(file.read())


def feather_frame(content: bytes, source: str) -> pd.DataFrame:
    from pyarrow import feather

    with parsing(source, "Feather"):
        table = feather.read_table(io.BytesIO(content))
        require_cells(table.num_rows * table.num_columns, source)
        return _from_arrow(table)


def _from_arrow(table: Any) -> pd.DataFrame:
    frame = arrow_frame(table)
    return numbered(frame.reset_index() if any(frame.index.names) else frame)

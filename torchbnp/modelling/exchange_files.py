"""DATRAS exchange files as DataFrames."""

import warnings
from os import PathLike
from pathlib import Path

import pandas as pd

from torchbnp.data.reading.formats.datras import stage_warnings
from torchbnp.data.reading.reader import read_exchange


def read_datras(path: str | PathLike[str]) -> pd.DataFrame:
    """The aged fish of an ICES DATRAS exchange file, with their hauls and their weights in the catch.

    Beside the file's own columns, in which −9 is missing, it has `Haul`, `LengthCm`, `Age`, `Count`, `Mature` (0 or 1)
    and `Raising`: the mean catch per hour in the fish's 1 cm length class, over the fish of that class that have an age
    and a stage. The fish of a haul that is not valid have no `Mature`, and a `Raising` of 0.

    path: of the zip that DATRAS serves, or of the CSV in it.

    Returns a row for each CA record, of every species.

    >>> import pathlib
    >>> haul, key = "Year,Quarter,Country,Ship,Gear,StNo,HaulNo", "2020,1,XX,S,GOV,1,1"  # made up
    >>> hh = f"RecordType,{haul},HaulVal,HaulDur,DataType\\nHH,{key},V,30,R\\n"
    >>> hl = f"RecordType,{haul},SpecCode,LngtCode,LngtClass,HLNoAtLngt,SubFactor\\nHL,{key},7,1,20,12,1\\n"
    >>> ca = f"RecordType,{haul},SpecCode,LngtCode,LngtClass,Maturity,Age,NoAtALK\\nCA,{key},7,1,20,62,2,3\\n"
    >>> pathlib.Path("exchange.csv").write_text(hh + hl + ca)
    >>> torchbnp.read_datras("exchange.csv")
    """
    table = read_exchange(Path(path))
    for message in table.findings.warnings + stage_warnings(table):
        warnings.warn(message, stacklevel=2)
    return table.frame.reset_index(drop=True)

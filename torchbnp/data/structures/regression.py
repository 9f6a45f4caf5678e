"""Rows of a response, each with its covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.covariates import (
    complete_rows,
    covariates_to_dataset,
    read_covariates,
    stored_covariates,
    without_unused_levels,
)
from torchbnp.data.structures.design import Design
from torchbnp.data.structures.formulas import formula_columns
from torchbnp.data.structures.records import Mask, Records, read_records

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class RegressionData:
    response: Records
    frame: pd.DataFrame  # the covariates, as numbers and factors

    def __len__(self) -> int:
        return len(self.frame)

    def select(self, rows: Mask | NDArray[np.int64]) -> Self:
        return replace(self, response=self.response.select(rows), frame=self.frame.iloc[rows])

    def tensors(self, formula: str, whole: "RegressionData", standardised: bool = True) -> "tuple[Tensor, Tensor]":
        """The response as it stands, (column, row), and the formula's terms, (row, term).

        Terms that are `standardised` are centred and scaled as in the `whole` data. An offset must not be.
        """
        import torch

        design = Design.of(formula, whole.frame)
        terms = design.matrix(self.frame)
        terms = terms if standardised else terms * design.scale + design.centre
        return torch.tensor(self.response.recorded.T), torch.tensor(terms)

    def to_groups(self) -> dict[str, xr.Dataset]:
        return self.response.to_groups() | {"constant_data": covariates_to_dataset(self.frame)}

    @classmethod
    def from_groups(cls, groups: Mapping[str, xr.Dataset], settings: Any) -> Self:
        return cls(Records.from_groups(groups, settings), stored_covariates(groups["constant_data"]))


def read_regression(table: Table, response: str, formula: str) -> RegressionData:
    """A numeric `response` as it stands, with the columns of a `formula`. Incomplete rows are left out, and counted."""
    names = formula_columns(formula)
    if response in names:
        raise InputError(f"column '{response}' is the response, so it cannot also be a covariate")
    table.require_columns([response])
    values = table.numbers(response)
    table.refuse_codes(response, values)
    frame = read_covariates(table, names)
    complete = complete_rows(table, frame.assign(**{response: values}))
    records = Records.of(table, [Column(response, ColumnType(type="continuous"), 0.0, 1.0)])
    return RegressionData(records.select(complete), without_unused_levels(frame[complete]))


def read_declared(
    table: Table, response: str, declared: ColumnType, frame: pd.DataFrame
) -> tuple[RegressionData, list[str]]:
    """A response of any type beside a frame that was read from the same table, without the incomplete rows."""
    table.require_columns([response])
    complete = complete_rows(table, frame.assign(**{response: table.cells(response, declared.codes).array}))
    records, warnings = read_records(table.select(complete), {response: declared})
    return RegressionData(records, without_unused_levels(frame[complete])), warnings

"""Rows of mixed columns, read and settled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import MOST_COLUMNS, AnyColumnType, ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats, settle_column
from torchbnp.data.structures.numeric_column import read_censoring

Mask = NDArray[np.bool_]
_Records = TypeVar("_Records", bound="Records")


@dataclass(frozen=True)
class Records:
    columns: tuple[Column, ...]
    recorded: Floats  # (row, column), NaN where missing
    censoring: NDArray[np.int8]  # (row, column): −1 where the true value is at most the recorded one, 1 at least
    position: NDArray[np.int64]  # (row,): where the row stood in the table, from 0

    def __len__(self) -> int:
        return len(self.position)

    @property
    def response(self) -> "Records":
        """The modelled columns, which here are all."""
        return self

    def select(self, rows: Mask | NDArray[np.int64]) -> Self:
        return replace(self, recorded=self.recorded[rows], censoring=self.censoring[rows], position=self.position[rows])

    def with_columns(self, places: Sequence[int]) -> "Records":
        places = list(places)
        columns = tuple(self.columns[j] for j in places)
        return Records(columns, self.recorded[:, places], self.censoring[:, places], self.position)

    def groups(self) -> list[tuple[dict[str, Any], Mask]]:
        """The labels and the rows of each population that has a distribution of its own."""
        return [({}, np.ones(len(self), bool))]

    def intervals(self) -> tuple[Floats, Floats]:
        """Standard lower and upper bounds, each (row, column)."""
        lower = np.empty(self.recorded.shape)
        upper = np.empty(self.recorded.shape)
        for j, column in enumerate(self.columns):
            lower[:, j], upper[:, j] = column.intervals(self.recorded[:, j])
        lower[self.censoring < 0] = -np.inf
        upper[self.censoring > 0] = np.inf
        return lower, upper

    def log_stretch(self) -> Floats:
        """What turns each row's standard log likelihood into one per unit of the user's."""
        lower, upper = self.intervals()
        with np.errstate(divide="ignore", invalid="ignore"):
            each = [np.log(column.stretch(self.recorded[:, j])) for j, column in enumerate(self.columns)]
        return np.where(lower == upper, np.reshape(each, lower.shape[::-1]).T, 0).sum(1)

    def frame(self) -> pd.DataFrame:
        """The rows in the user's units and labels."""
        return labelled_frame(self.columns, self.recorded).set_axis(self.position)

    def scored(self) -> pd.DataFrame:
        """The recorded values, with a name that says whether a likelihood gives them a density or a probability."""
        lower, upper = self.intervals()
        kinds = np.where((lower == upper).any(0), "density", "probability")
        names = [f"the {kind} of '{column.name}'" for kind, column in zip(kinds, self.columns, strict=True)]
        for j, column in enumerate(self.columns):
            names[j] += f", rounded to {column.declared.resolution:g}" if column.declared.resolution else ""
            names[j] += f", with {count:,} censored" if (count := np.count_nonzero(self.censoring[:, j])) else ""
        return pd.DataFrame(self.recorded, pd.Index(self.position, name="row"), names)

    def index_of(self, name: str) -> int:
        return [column.name for column in self.columns].index(name)

    def column(self, name: str) -> Column:
        return self.columns[self.index_of(name)]

    def midpoints(self, name: str) -> Floats:
        return self.column(name).midpoints(self.recorded[:, self.index_of(name)])

    def read_like(self, table: Table) -> "Records":
        """Other rows, on the same scales. A column that the table lacks is missing throughout."""
        table.require_columns([])
        return Records.of(table, self.columns)

    def to_dataset(self) -> xr.Dataset:
        variables = {
            "recorded": (("row", "column"), self.recorded),
            "censoring": (("row", "column"), self.censoring),
            "centre": ("column", [column.centre for column in self.columns]),
            "scale": ("column", [column.scale for column in self.columns]),
            "declared": ("column", [column.declared.model_dump_json() for column in self.columns]),
        }
        return xr.Dataset(variables, {"row": self.position, "column": [column.name for column in self.columns]})

    def to_groups(self) -> dict[str, xr.Dataset]:
        """For storing beside the draws, in ArviZ's groups."""
        return {"observed_data": self.to_dataset()}

    @classmethod
    def from_groups(cls, groups: Mapping[str, xr.Dataset], settings: Any) -> "Records":
        """The inverse of `to_groups`. Other types of data need the model's `settings` for it."""
        dataset = groups["observed_data"]
        columns = []
        for name in dataset["column"].to_numpy().tolist():
            stored = dataset.sel(column=name)
            declared = _stored_type(stored["declared"].item())
            columns.append(Column(name, declared, stored["centre"].item(), stored["scale"].item()))
        return Records(
            columns=tuple(columns),
            recorded=dataset["recorded"].to_numpy(),
            censoring=dataset["censoring"].to_numpy(),
            position=dataset["row"].to_numpy(),
        )

    @staticmethod
    def of(table: Table, columns: Sequence[Column]) -> "Records":
        shape = (len(table.frame), len(columns))
        recorded, censoring = np.full(shape, np.nan), np.zeros(shape, np.int8)
        for j, column in enumerate(columns):
            if table.has(column.name):
                recorded[:, j] = column.read(table)
                censoring[:, j] = read_censoring(table, column.name, column.declared, recorded[:, j])
        return Records(tuple(columns), recorded, censoring, table.position)


def read_records(table: Table, declared: Mapping[str, ColumnType]) -> tuple[Records, list[str]]:
    """Read the declared columns of every row, and return any warnings."""
    if len(declared) > MOST_COLUMNS:
        raise InputError(f"the model has {len(declared)} columns, and the limit is {MOST_COLUMNS}; leave some out")
    table.require_columns(declared)
    settled = [settle_column(table, name, column_type) for name, column_type in declared.items()]
    records = Records.of(table, [column for column, _ in settled])
    _refuse_collinear(table, records.columns, records.recorded)
    return records, [warning for _, warnings in settled for warning in warnings] + _repeat_warnings(records)


def read_exact(table: Table, names: Sequence[str], mixture: bool = True) -> tuple[Records, list[str]]:
    """For a model that has no latent values."""
    records, warnings = read_records(table, dict.fromkeys(names, ColumnType(type="continuous")))
    return as_exact(records, warnings, mixture)


def as_exact(records: _Records, warnings: list[str], mixture: bool = True) -> tuple[_Records, list[str]]:
    """Continuous columns taken as they stand even if they are tied, and scaled by their means and sds."""
    means = np.nanmean(records.recorded, 0).tolist()
    spreads = np.nanstd(records.recorded, 0).tolist()
    columns = tuple(
        Column(column.name, ColumnType(type="continuous"), mean, spread)
        for column, mean, spread in zip(records.columns, means, spreads, strict=True)
    )
    tied = [
        f"Column '{column.name}' is heavily tied, and this model takes its values as exact. A mixture's components can "
        "then collapse onto the ties."
        for column in records.columns
        if mixture and column.declared.resolution
    ]
    return replace(records, columns=columns), [text for text in warnings if "heavily tied" not in text] + tied


def labelled_frame(columns: Sequence[Column], recorded: Floats) -> pd.DataFrame:
    return pd.DataFrame({c.name: c.labelled(values) for c, values in zip(columns, recorded.T, strict=True)})


def _stored_type(text: str) -> ColumnType:
    stored = AnyColumnType.model_validate_json(text)
    return stored if stored.column_class.is_discrete else ColumnType.model_validate_json(text)


def _repeat_warnings(records: Records) -> list[str]:
    """One column's ties are rounding, but rows that agree in several exact columns are most likely copies."""
    exact = [c.is_exact for c in records.columns]
    repeats = pd.DataFrame(records.recorded[:, exact]).dropna().duplicated().mean() if sum(exact) > 1 else 0
    if not repeats > 0.75:
        return []
    return [
        f"{repeats:.0%} of the rows repeat an earlier one's continuous values. Components can collapse onto such ties "
        "and stop the run: remove any copies, or give those columns their 'resolution'."
    ]


def _refuse_collinear(table: Table, columns: Sequence[Column], recorded: Floats) -> None:
    """Exact values on a line or plane have no density, and the components' covariances would shrink without end."""
    exact = [j for j, c in enumerate(columns) if c.is_exact]
    for group in [*combinations(exact, 2), *([exact] if len(exact) > 2 else [])]:
        opening = _complete_standard(columns, recorded[:1000], group)  # settles most long tables
        if len(opening) > len(group) and _flat_direction(opening) is None:
            continue
        values = _complete_standard(columns, recorded, group)
        if len(values) > len(group) and np.ptp(values, 0).any() and (flat := _flat_direction(values)) is not None:
            names = [f"'{columns[j].name}'" for j, weight in zip(group, flat, strict=True) if abs(weight) > 1e-4]
            raise InputError(f"{table.source}: columns {' and '.join(names)} determine each other; leave one out")


def _complete_standard(columns: Sequence[Column], recorded: Floats, places: Sequence[int]) -> Floats:
    values = np.stack([columns[j].to_standard(recorded[:, j]) for j in places], 1)
    return values[~np.isnan(values).any(1)]


def _flat_direction(values: Floats) -> Floats | None:
    """One in which the rows do not vary, if there is any."""
    _, singular, directions = np.linalg.svd(values - values.mean(0), full_matrices=False)
    return directions[-1] if singular[-1] <= 1e-7 * singular[0] else None

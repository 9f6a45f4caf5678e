"""Recorded values as intervals on a standardised latent scale, and back.

A column has three scales. *Recorded* values are numbers as they stand in the table, or the index of a level.
*Latent* values are continuous: the value itself, the log of the exact age, or an ordinal's underlying normal.
*Standard* values are latent ones shifted and scaled so that the data span about (−2, 2).

`Column` is what the models know of a column. Its subclasses, in `types`, say what differs from one type to the next.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import MOST_LEVELS, ColumnType
from torchbnp.data.reading.table import Table

if TYPE_CHECKING:
    from torch import Tensor

_Vector = TypeVar("_Vector")  # an array or a tensor
Floats = NDArray[np.float64]

SPAN = 4.0  # a range of four standard deviations
FAR_OUT = 20.0  # interquartile ranges beyond the quartiles
NODES = 40  # of the Gauss–Hermite rule for a mean


@dataclass(frozen=True)
class Column:
    """A column whose levels, cut-offs and scale are settled. Making one gives the subclass of its declared type."""

    name: str
    declared: ColumnType
    centre: float
    scale: float

    options: ClassVar[tuple[str, ...]] = ()  # those of `ColumnType` that it takes
    most_levels: ClassVar[int] = MOST_LEVELS
    place: ClassVar[int] = 0  # a model that takes several types puts those with lower places first
    is_numeric: ClassVar[bool] = False  # it has a density, along which curves can be drawn
    is_linear: ClassVar[bool] = False  # and its latent value is the value itself
    is_age: ClassVar[bool] = False  # or it is an age in whole years
    is_ordinal: ClassVar[bool] = False  # it has levels, which are intervals of a latent value
    is_discrete: ClassVar[bool] = False  # it has no latent value, so only a mixture takes it
    is_whole: ClassVar[bool] = True  # its recorded values are whole numbers
    latent_prefix: ClassVar[str] = ""  # before its name, for a quantity on the latent scale
    heap_remedy: ClassVar[str] = ""  # what to do if a fit misses a heap on one value

    def __new__(cls, *arguments: Any, **named: Any) -> "Column":
        if cls is Column:
            cls = (named.get("declared") or arguments[1]).column_class
        return super().__new__(cls)

    @classmethod
    def settle(cls, table: Table, name: str, declared: ColumnType) -> tuple["Column", list[str]]:
        """Fill in what the declaration leaves to the data, and return any warnings about them."""
        raise NotImplementedError

    def read(self, table: Table) -> Floats:
        """The recorded values, with NaN where missing."""
        raise NotImplementedError

    def bounds(self, known: Floats) -> tuple[Floats, Floats]:
        """`intervals`, of values that are not missing."""
        raise NotImplementedError

    def contents(self, present: Floats) -> str:
        """What the recorded values are, for the overview of the data."""
        return f"from {present.min():g} to {present.max():g}"

    def notes(self) -> list[str]:
        """How it is modelled, for the report's methods."""
        return []

    @property
    def is_exact(self) -> bool:
        """Whether a recorded value is a point, unless it is censored."""
        return self.is_numeric and not self.step

    @property
    def step(self) -> float:
        """Between the values that a numeric column can record; 0 if they are exact."""
        return self.declared.resolution or 0.0

    @property
    def labels(self) -> list[int | float | str]:
        return list(self.declared.levels or [])

    @property
    def edges(self) -> Floats:
        """An ordinal column's standard cut-offs, from −∞ to ∞."""
        return (np.array([-np.inf, *(self.declared.cutoffs or []), np.inf]) - self.centre) / self.scale

    def labelled(self, recorded: Floats) -> Any:
        """As a column of a table for the user."""
        return recorded

    def to_latent(self, exact: Floats) -> Floats:
        return exact

    def from_latent(self, latent: Floats) -> Floats:
        return latent

    def latent_slope(self, exact: Floats) -> Floats:
        """The derivative of `to_latent`."""
        return np.ones_like(exact)

    def to_standard(self, exact: Floats) -> Floats:
        """Exact values in the user's units, such as an age of 3.4, on the standard scale."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.to_latent(exact) - self.centre) / self.scale

    def to_exact(self, standard: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.from_latent(self.centre + self.scale * standard)

    def to_recorded(self, standard: Floats) -> Floats:
        """What would be written down for these standard values, before any rounding of a continuous one."""
        return self.to_exact(standard)

    def stretch(self, exact: Floats) -> Floats:
        """The derivative of `to_standard`, which turns a standard density into one per unit of the user's."""
        return self.latent_slope(exact) / self.scale

    def mixture_mean(self, log_weights: "Tensor", means: "Tensor", variances: "Tensor") -> "Tensor":
        """The exact value's mean under a mixture of normals on the standard scale: (..., component, point)."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
        total = 0 * means
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total = total + weight * means.new_tensor(self.to_exact((means + node * variances.sqrt()).numpy()))
        return (log_weights.exp() * total.nan_to_num()).sum(-2)

    def midpoints(self, recorded: Floats) -> Floats:
        """The exact value in the middle of each recorded one's interval."""
        return recorded

    def intervals(self, recorded: Floats) -> tuple[Floats, Floats]:
        """Standard lower and upper bounds. A missing value spans the whole line."""
        missing = np.isnan(recorded)
        lower, upper = self.bounds(np.where(missing, 0, recorded))
        return np.where(missing, -np.inf, lower), np.where(missing, np.inf, upper)

    def moments(self, recorded: Floats) -> tuple[float, float]:
        """The sample mean and variance on the standard scale; 0 and 1 without two values."""
        present = recorded[~np.isnan(recorded)]
        if len(np.unique(present)) < 2:
            return 0.0, 1.0
        standard = self.to_standard(self.midpoints(present))
        return float(standard.mean()), float(standard.var(ddof=1))

    def extent(self, recorded: Floats) -> tuple[float, float]:
        """The exact values that a numeric column's data cover."""
        return float(np.nanmin(recorded)), float(np.nanmax(recorded))

    def spaced(self, low: float, high: float, points: int) -> Floats:
        """Exact values that are evenly spaced on the latent scale."""
        start, end = self.to_latent(np.array([low, high]))
        values = self.from_latent(np.linspace(start, end, points))
        values[[-1, 0]] = high, low  # whatever the rounding
        return values

    def grid(self, recorded: Floats, points: int) -> Floats:
        """`spaced` values over the data, but for any far outliers."""
        return self.spaced(*self.extent(recorded[~far_outliers(recorded)]), points)


def settle_column(table: Table, name: str, declared: ColumnType) -> tuple[Column, list[str]]:
    if table.cells(name, declared.codes).isna().all():
        raise InputError(f"{table.source}: column '{name}' has no values")
    return declared.column_class.settle(table, name, declared)


def far_outliers(values: Floats) -> NDArray[np.bool_]:
    lower, upper = np.nanquantile(values, [0.25, 0.75])
    reach = FAR_OUT * (upper - lower) if upper > lower else np.inf
    return (values < lower - reach) | (values > upper + reach)


def overridden(default: _Vector, given: Mapping[str, float], columns: Sequence[Column], power: int) -> _Vector:
    """Standard means (power 1) or variances (power 2), replaced where the user gave one in the column's units."""
    values: Any = copy.deepcopy(default)
    for j, column in enumerate(columns):
        if column.name in given:
            values[j] = (given[column.name] - (column.centre if power == 1 else 0)) / column.scale**power
    return values

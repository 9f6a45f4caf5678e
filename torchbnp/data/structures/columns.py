"""Recorded values as intervals on a standardised latent scale, and back.

A column has three scales. *Recorded* values are numbers as they stand in the table, or the index of an ordinal level.
*Latent* values are continuous: the value itself, the log of the exact age, or an ordinal's underlying normal.
*Standard* values are latent ones shifted and scaled so that the data span about (−2, 2).
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.cells.censored_cells import split_marks
from torchbnp.data.reading.cells.labels import as_typed
from torchbnp.data.reading.cells.typed import as_stored
from torchbnp.data.reading.column_types import MOST_LABELS, MOST_LEVELS, ColumnType, as_code, code_key
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import read_factor
from torchbnp.data.structures.mixed_scales import has_two_code_scales, unit_warnings
from torchbnp.data.structures.ties import rounding_step

_Vector = TypeVar("_Vector")  # an array or a tensor
Floats = NDArray[np.float64]

SPAN = 4.0  # a range of four standard deviations
FAR_OUT = 20.0  # interquartile ranges beyond the quartiles


@dataclass(frozen=True)
class Column:
    """A column whose levels, cut-offs and scale are settled."""

    name: str
    declared: ColumnType
    centre: float
    scale: float

    @property
    def is_ordinal(self) -> bool:
        return self.declared.type == "ordinal"

    @property
    def is_discrete(self) -> bool:
        """Counts and nominal columns have no latent value."""
        return self.declared.type in ("count", "nominal")

    @property
    def is_numeric(self) -> bool:
        return self.declared.type in ("continuous", "years")

    @property
    def is_age(self) -> bool:
        return self.declared.type == "years"

    @property
    def step(self) -> float:
        """Between the values that a numeric column can record; 0 if they are exact."""
        return 1.0 if self.is_age else self.declared.resolution or 0.0

    @property
    def labels(self) -> list[int | float | str]:
        return list(self.declared.levels or [])

    @property
    def edges(self) -> Floats:
        """An ordinal column's standard cut-offs, from −∞ to ∞."""
        return (np.array([-np.inf, *(self.declared.cutoffs or []), np.inf]) - self.centre) / self.scale

    def read(self, table: Table) -> Floats:
        return read_recorded(table, self.name, self.declared)

    def to_standard(self, exact: Floats) -> Floats:
        """Exact values in the user's units, such as an age of 3.4, on the standard scale."""
        with np.errstate(divide="ignore"):
            return ((np.log(exact) if self.is_age else exact) - self.centre) / self.scale

    def to_exact(self, standard: Floats) -> Floats:
        latent = self.centre + self.scale * standard
        with np.errstate(over="ignore"):
            return np.exp(latent) if self.is_age else latent

    def stretch(self, exact: Floats) -> Floats:
        """The derivative of `to_standard`, which turns a standard density into one per unit of the user's."""
        return 1 / (self.scale * (exact if self.is_age else np.ones_like(exact)))

    def midpoints(self, recorded: Floats) -> Floats:
        """The exact value in the middle of each recorded one's interval."""
        return recorded + 0.5 if self.is_age else recorded

    def intervals(self, recorded: Floats) -> tuple[Floats, Floats]:
        """Standard lower and upper bounds. A missing value spans the whole line."""
        missing = np.isnan(recorded)
        known = np.where(missing, 0, recorded)
        if self.is_ordinal:
            lower, upper = self.edges[known.astype(int)], self.edges[known.astype(int) + 1]
        elif self.is_discrete:
            lower, upper = known, known + 1
        elif self.is_age:
            lower, upper = self.to_standard(known), self.to_standard(known + 1)
            upper[known >= (self.declared.plus_group or np.inf)] = np.inf
        else:
            half = (self.declared.resolution or 0) / 2
            lower, upper = self.to_standard(known - half), self.to_standard(known + half)
        return np.where(missing, -np.inf, lower), np.where(missing, np.inf, upper)

    def to_recorded(self, standard: Floats) -> Floats:
        """What would be written down for these standard values, before any rounding of a continuous one."""
        if self.is_ordinal:
            return np.searchsorted(self.edges[1:-1], standard).astype(float)
        exact = self.to_exact(standard)
        return np.minimum(np.floor(exact), self.declared.plus_group or np.inf) if self.is_age else exact

    def moments(self, recorded: Floats) -> tuple[float, float]:
        """The sample mean and variance on the standard scale; 0 and 1 for an ordinal, or without two values."""
        present = recorded[~np.isnan(recorded)]
        if self.is_ordinal or len(np.unique(present)) < 2:
            return 0.0, 1.0
        standard = self.to_standard(self.midpoints(present))
        return float(standard.mean()), float(standard.var(ddof=1))

    def extent(self, recorded: Floats) -> tuple[float, float]:
        """The exact values that a numeric column's data cover. Age 0 starts at a quarter, to have a logarithm."""
        low, high = float(np.nanmin(recorded)), float(np.nanmax(recorded))
        return (max(low, 0.25), high + 1) if self.is_age else (low, high)

    def grid(self, recorded: Floats, points: int) -> Floats:
        """Exact values, evenly spaced on the latent scale, over the data but for any far outliers."""
        low, high = self.extent(recorded[~far_outliers(recorded)])
        return np.geomspace(low, high, points) if self.is_age else np.linspace(low, high, points)


def settle_column(table: Table, name: str, declared: ColumnType) -> tuple[Column, list[str]]:
    """Fill in what the declaration leaves to the data, and return any warnings about them."""
    if table.cells(name, declared.codes).isna().all():
        raise InputError(f"{table.source}: column '{name}' has no values")
    if declared.type == "ordinal":
        return _settle_ordinal(table, name, declared), []
    if declared.type in ("count", "nominal"):
        return _settle_discrete(table, name, declared), []
    if declared.type == "years" and declared.plus_group is None:
        declared = declared.model_copy(update={"plus_group": _plus_group_in(table, name, declared)})
    table.refuse_codes(name, _values(table, name, declared))
    recorded = read_recorded(table, name, declared)
    present = recorded[~np.isnan(recorded)]
    uncensored = recorded[~np.isnan(recorded) & (read_censoring(table, name, declared, recorded) == 0)]
    if not len(uncensored):
        raise InputError(f"{table.source}: every value of column '{name}' is censored")
    if np.ptp(present) == 0:
        raise InputError(f"{table.source}: column '{name}' is {present[0]:g} in every row; leave it out of the model")

    warnings = []
    if (far := far_outliers(recorded)).any():
        warnings.append(
            f"Column '{name}' has {far.sum()} value(s) far from the rest, such as {recorded[far][0]:g}. They are "
            "fitted, and they widen the default priors, which follow the range. Correct them if they are errors or "
            "missing codes."
        )
    if declared.type == "continuous":
        warnings += unit_warnings(name, uncensored)
    if (
        declared.type == "continuous"
        and declared.resolution is None
        and (step := rounding_step(uncensored, table.reading.ties))
    ):
        declared = declared.model_copy(update={"resolution": step})
        warnings.append(
            f"Column '{name}' is heavily tied, so its values are taken as rounded to the nearest {step:g}; as exact "
            "values they would let components collapse onto the ties. Set its 'resolution' to choose the step."
        )
    latent = np.log(present + 0.5) if declared.type == "years" else present
    return Column(name, declared, float(latent.max() + latent.min()) / 2, float(np.ptp(latent)) / SPAN), warnings


def read_recorded(table: Table, name: str, declared: ColumnType) -> Floats:
    """A column's recorded values, with NaN where missing."""
    if declared.levels:
        return _level_indices(table, name, declared)
    values = _values(table, name, declared)
    if declared.type == "count":
        whole = (values >= 0) & (values == np.floor(values)) & (values < 2**53)
        problem = "is not a count of 0, 1, 2, …; list a missing code under data.missing, or declare it 'continuous'"
        table.require(name, whole | np.isnan(values), problem)
    for side, rule in declared.censoring.items():
        if not isinstance(rule, str):
            values = np.where(side * values >= side * as_stored(rule, values), rule, values)
    if declared.type == "years":
        whole = (values >= 0) & (values == np.floor(values))
        problem = (
            "is not a whole number of years; list a missing code under data.missing, or declare exact ages 'continuous'"
        )
        table.require(name, whole | np.isnan(values), problem)
        problem = "is younger than the column's 'plus_group'; set that to this age"
        table.require(name, ~_marked_plus(table, name) | (values >= (declared.plus_group or np.inf)), problem)
        return np.minimum(values, declared.plus_group or np.inf)
    return values


def read_censoring(table: Table, name: str, declared: ColumnType, recorded: Floats) -> NDArray[np.int8]:
    """−1 where a value is censored on the left, 1 on the right, and 0 elsewhere."""
    sides = np.zeros(len(recorded), np.int8)
    if not declared.censoring:
        return sides
    marks = split_marks(table.cells(name), declared.censoring)[1]
    for side, rule in declared.censoring.items():
        if isinstance(rule, str):
            flags = table.cells(rule).map(code_key).to_numpy(object)
            table.require(
                rule, (flags == 0) | (flags == 1) | np.isnan(recorded), "should be 1 if censored and 0 if not"
            )
            censored = (flags == 1) & ~np.isnan(recorded)
        else:
            censored = side * recorded >= side * rule
        censored |= marks == side
        if (censored & (sides != 0)).any():
            indicator = next((each for each in declared.censoring.values() if isinstance(each, str)), name)
            table.require(indicator, ~censored | (sides == 0), "makes a value censored on both sides")
        sides[censored] = side
    return sides


def far_outliers(values: Floats) -> NDArray[np.bool_]:
    lower, upper = np.nanquantile(values, [0.25, 0.75])
    reach = FAR_OUT * (upper - lower) if upper > lower else np.inf
    return (values < lower - reach) | (values > upper + reach)


def _values(table: Table, name: str, declared: ColumnType) -> Floats:
    key = name, declared.type, *declared.censoring.items()
    if key not in table.parsed:
        table.parsed[key] = _parse(table, name, declared)
    return table.parsed[key].copy()


def _parse(table: Table, name: str, declared: ColumnType) -> Floats:
    cells, marks = split_marks(table.cells(name), declared.censoring)
    if declared.type == "years" and not pd.api.types.is_numeric_dtype(cells):
        cells = cells.str.removesuffix("+").str.rstrip()
    values = table.as_numbers(name, cells)
    for side, rule in declared.censoring.items():
        if not isinstance(rule, str):
            values = np.where((marks == side) & np.isnan(values), rule, values)
    return values


def _marked_plus(table: Table, name: str) -> NDArray[np.bool_]:
    cells = table.cells(name)
    is_text = not pd.api.types.is_numeric_dtype(cells)
    return cells.str.endswith("+", na=False).to_numpy(bool) if is_text else np.zeros(len(cells), bool)


def _plus_group_in(table: Table, name: str, declared: ColumnType) -> int | None:
    """The age written as 20+, if no other is older."""
    marked, ages = _marked_plus(table, name), _values(table, name, declared)
    if not marked.any():
        return None
    group = max(1, int(ages[marked].min()))
    problem = f"is older than {group}+ in other rows; to pool them, give the column 'plus_group: {group}'"
    table.require(name, ~(ages > group), problem)
    return group


def _settle_ordinal(table: Table, name: str, declared: ColumnType) -> Column:
    levels = declared.levels or _levels_in(table, name)
    count = len(levels)
    cutoffs = declared.cutoffs or ((np.arange(1, count) - count / 2) * SPAN / count).tolist()
    # The outer levels count as wide as the inner ones, so the scale is defined for any number of levels.
    span = (cutoffs[-1] - cutoffs[0]) * count / (count - 2) if count > 2 else SPAN
    settled = ColumnType(type="ordinal", levels=levels, cutoffs=cutoffs)
    return Column(name, settled, (cutoffs[0] + cutoffs[-1]) / 2, span / SPAN)


def _settle_discrete(table: Table, name: str, declared: ColumnType) -> Column:
    if declared.type == "count":
        table.refuse_codes(name, _values(table, name, declared))
        if not np.nanmax(read_recorded(table, name, declared)):
            raise InputError(f"{table.source}: column '{name}' is 0 in every row; leave it out of the model")
    elif not declared.levels:
        labels = list(read_factor(table, name).categories)
        if not 2 <= len(labels) <= MOST_LABELS:
            found = f"is '{labels[0]}' in every row" if len(labels) < 2 else f"has {len(labels):,} labels"
            raise InputError(f"{table.source}: column '{name}' {found}, and needs 2 to {MOST_LABELS:,} different ones")
        if len(set(numerals := [key for key in map(code_key, labels) if isinstance(key, float)])) < len(numerals):
            raise InputError(f"{table.source}: column '{name}' has labels such as 01 and 1; make them differ otherwise")
        declared = declared.model_copy(update={"levels": labels})
    return Column(name, declared, 0.0, 1.0)


def _levels_in(table: Table, name: str) -> list[int | float | str]:
    dtype = table.column(name).dtype
    if getattr(dtype, "ordered", False):
        cells = table.cells(name, dtype.categories)
        if table.value_labels(name):
            table.refuse_labels(name, cells)
        # A category that has cells, but none that is not missing, was named as a missing code.
        hidden = set(table.column(name)[cells.isna().to_numpy()].dropna())
        return [as_code(category) for category in dtype.categories if category not in hidden]
    keys = {code_key(code) for code in table.cells(name).dropna().unique()}
    numbers = sorted(key for key in keys if isinstance(key, float))
    if len(numbers) < len(keys):
        words = ", ".join(sorted(map(str, keys))[:10])
        raise InputError(f"{table.source}: column '{name}' holds words ({words}); list its 'levels' in order")
    table.refuse_codes(name, table.cells(name).map(code_key, na_action="ignore").to_numpy(float, na_value=np.nan), True)
    if not 2 <= len(numbers) <= MOST_LEVELS:
        raise InputError(
            f"{table.source}: ordinal column '{name}' has {len(numbers)} distinct value(s), and needs 2 to "
            f"{MOST_LEVELS}; list its 'levels'"
        )
    levels: list[int | float | str] = [int(number) if number.is_integer() else number for number in numbers]
    if has_two_code_scales(numbers):
        raise InputError(
            f"{table.source}: column '{name}' has the codes {', '.join(map(str, levels))}, which look like separate "
            "scales, so their size need not be their order. Give its 'levels', each with the codes that it collects, "
            "as in levels: {immature: [1, 61], mature: [2, 62]}"
        )
    return levels


def _level_indices(table: Table, name: str, declared: ColumnType) -> Floats:
    levels = declared.levels or []
    groups = levels.values() if isinstance(levels, dict) else [[code] for code in levels]
    # Labels are read too, unless they are also codes, so that a table of results can be read back.
    index: dict[Any, float] = {code_key(label): level for level, label in enumerate(levels) if isinstance(label, str)}
    index |= {code_key(code): level for level, codes in enumerate(groups) for code in codes}
    spelled = {as_typed(code): level for level, codes in enumerate(groups) for code in codes if isinstance(code, str)}
    for text, level in spelled.items():
        if index[code_key(text)] != level:  # levels that differ only in case must be spelt exactly
            index[code_key(text)] = np.nan
    for code, label in table.value_labels(name).items():
        for known, other in ((code, code_key(label)), (code_key(label), code)):
            if known in index:
                index.setdefault(other, index[known])
    cells = table.cells(name, declared.codes)
    found = {code: spelled.get(as_typed(code), index.get(code_key(code), np.nan)) for code in cells.dropna().unique()}
    values = cells.map(found).to_numpy(dtype=float, na_value=np.nan)
    codes = ", ".join(map(str, declared.codes[: 2 * MOST_LEVELS]))
    problem = f"is not one of the codes {codes}; add it to 'levels', or to data.missing if it means unknown"
    table.require(name, ~np.isnan(values) | cells.isna().to_numpy(), problem)
    return values


def overridden(default: _Vector, given: Mapping[str, float], columns: Sequence[Column], power: int) -> _Vector:
    """Standard means (power 1) or variances (power 2), replaced where the user gave one in the column's units."""
    values: Any = copy.deepcopy(default)
    for j, column in enumerate(columns):
        if column.name in given:
            values[j] = (given[column.name] - (column.centre if power == 1 else 0)) / column.scale**power
    return values

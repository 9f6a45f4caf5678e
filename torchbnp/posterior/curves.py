"""Regression curves and densities, from the draws of a Gaussian mixture for each group of rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.records import Records
from torchbnp.errors import InputError, suggestion
from torchbnp.ops.conditionals.reference import Regression
from torchbnp.ops.runtime.threads import thread_map
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.cells import Cells
from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.weighting import Weighting

CURVE_POINTS, DENSITY_POINTS, SURFACE_POINTS = 40, 60, 24

Summary = Callable[[GaussianMixture], Tensor]
Values = Sequence[float] | None


@dataclass(frozen=True)
class Curves:
    mixture: GaussianMixture  # batch (chain, draw, group), on the standard scale
    records: Records
    interval: float
    weighting: Weighting | None = None
    exact: bool = False  # whether default grids are of exact values even where a column is rounded

    def ordinal_probabilities(self, response: str, covariate: str, values: Values) -> pd.DataFrame:
        target, outcome = self._ordinal(response)
        index, column = self._find(covariate, "a covariate", lambda c: c is not outcome)
        edges = torch.from_numpy(outcome.edges)
        if not column.is_ordinal:
            cells = self._cells(index, values, CURVE_POINTS)
            axes = {"covariate": covariate, "value": cells.values, "level": outcome.labels}
            table = self._by_index(lambda group: self._on_levels(group, cells, target).probabilities, axes)
            return self._marked(table, cells)
        if values is not None:
            raise InputError(f"'values' applies to numeric covariates, and '{covariate}' is ordinal")
        bounds = torch.from_numpy(column.edges)[:, None]

        def probabilities(mixture: GaussianMixture) -> Tensor:
            return level_log_likelihoods(mixture.marginal([index, target]), bounds[:-1], bounds[1:], edges).softmax(-1)

        return self._by_group(probabilities, {"covariate": covariate, "value": column.labels, "level": outcome.labels})

    def level_shares(self, variable: str) -> pd.DataFrame:
        index, column = self._ordinal(variable)
        edges = torch.from_numpy(column.edges)
        axes = {"variable": variable, "level": column.labels}
        return self._by_group(lambda mixture: mixture.marginal([index]).interval_probabilities(edges), axes)

    def density(self, variable: str, by: str | None, values: Values) -> pd.DataFrame:
        """Overall, or given each level of the ordinal column `by`."""
        index, _ = self._numeric(variable)
        cells = self._density_cells(index, values)
        axes = {"variable": variable, "value": cells.values} | ({"level": self._ordinal(by)[1].labels} if by else {})
        return self._marked(self._by_index(self._densities(cells, None, by), axes), cells)

    def joint_density(self, first: str, second: str, by: str | None, level: Any) -> pd.DataFrame:
        """Overall, or given that the ordinal column `by` is at `level`."""
        indices = self._pair(first, second)
        labels = self._ordinal(by)[1].labels if by else []
        if by and level not in labels:
            raise InputError(f"{level!r} is not a level of '{by}', whose levels are {labels}")
        sides = [self._surface_cells(index) for index in indices]
        pairs = np.indices([len(side) for side in sides]).reshape(2, -1)
        spread = [side.select(places) for side, places in zip(sides, pairs, strict=True)]
        inner, outer = spread if sides[0].are_ages else spread[::-1]
        densities = self._densities(inner, Cells(outer.column, outer.values), by)
        axes = {"level": level if by else "all", "first": first, "second": second}
        summary = (lambda group: densities(group)[..., labels.index(level)]) if by else densities
        table = self._by_index(summary, axes | {"first_value": sides[0].values, "second_value": sides[1].values})
        return with_recorded_age(table, inner, "first_value" if sides[0].are_ages else "second_value")

    def conditional_mean(self, variable: str, given: str, values: Values) -> pd.DataFrame:
        index, target = self._pair(given, variable)
        outcome, cells = self.records.columns[target], self._cells(index, values, CURVE_POINTS)

        def log_normal_mean(chunk: GaussianMixture) -> Tensor:
            """Summed in logs, because empty components can be very wide."""
            log_joint, means, factor = cells.given(chunk)
            log_mean = outcome.centre + outcome.scale * means[..., 0, :] + 0.5 * (outcome.scale * factor[..., 0]) ** 2
            return (log_joint.log_softmax(-2) + log_mean).logsumexp(-2).exp()

        def mean(mixture: GaussianMixture) -> Tensor:
            pair = mixture.marginal([index, target])
            if outcome.is_age:
                return pair.in_chunks(log_normal_mean, len(cells) * cells.nodes)
            return outcome.centre + outcome.scale * cells.regress(pair).mean

        axes = {"variable": variable, "covariate": given, "value": cells.values}
        return self._marked(self._by_group(mean, axes), cells)

    def _densities(self, cells: Cells, other: Cells | None, by: str | None) -> Callable[[int], Tensor]:
        """Of a group, per unit of the user's. With an `other` column's exact value for each cell, they are joint."""
        stretch = cells.stretch if other is None else cells.stretch * other.stretch
        if by is None:
            return lambda group: self._on_levels(group, cells, None, other).log_density.exp() * stretch
        target, outcome = self._ordinal(by)
        edges = torch.from_numpy(outcome.edges)

        def by_level(group: int) -> Tensor:
            curves = self._on_levels(group, cells, target, other)
            shares = self.mixture.period(group).marginal([target]).interval_probabilities(edges)[:, :, None]
            return (curves.log_density.exp() * stretch)[..., None] * curves.probabilities / shares

        return by_level

    def _on_levels(self, group: int, cells: Cells, target: int | None, other: Cells | None = None) -> Regression:
        """The cells' density in a group, and the probabilities there of the levels of an ordinal `target`."""
        indices = [self.records.index_of(each.column.name) for each in (other, cells) if each is not None]
        mixture, before = self.mixture.period(group), None if other is None else other.points
        if target is None:
            return cells.regress(mixture.marginal(indices).padded(), None, before)
        edges = torch.from_numpy(self.records.columns[target].edges)
        return cells.regress(mixture.marginal([*indices, target]), edges, before)

    def _by_group(self, summary: Summary, axes: Mapping[str, Any]) -> pd.DataFrame:
        return self._by_index(lambda group: summary(self.mixture.period(group)), axes)

    def _by_index(self, draws: Callable[[int], Tensor], axes: Mapping[str, Any]) -> pd.DataFrame:
        labels = [group | dict(axes) for group, _ in self.records.groups()]
        return self._stacked(lambda group: band_table(draws(group), labels[group], self.interval, self.weighting))

    def _stacked(self, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(thread_map(table, range(len(self.records.groups()))), ignore_index=True)

    def _mark_range(self, table: pd.DataFrame, index: int) -> pd.DataFrame:
        """Add `in_data_range`: whether the value lies among that group's observations, or is an extrapolation."""
        groups, inside = self.records.groups(), []
        for (_, rows), values in zip(groups, np.split(table["value"].to_numpy(), len(groups)), strict=True):
            recorded = self.records.recorded[rows, index]
            low, high = (np.nan, np.nan) if np.isnan(recorded).all() else self.records.columns[index].extent(recorded)
            inside.append((values >= low) & (values <= high))
        return table.assign(in_data_range=np.concatenate(inside))

    def _marked(self, table: pd.DataFrame, cells: Cells) -> pd.DataFrame:
        return with_recorded_age(self._mark_range(table, self.records.index_of(cells.column.name)), cells)

    def _cells(self, index: int, values: Values, points: int, most: int | None = None) -> Cells:
        """Given `values` are exact. By default a rounded column is taken at its recorded values, or `most` of them."""
        column = self.records.columns[index]
        if values is None and column.step and not self.exact:
            return Cells.of_recorded(column, self.records.recorded[:, index], most)
        return Cells(column, self._grid(index, values, points))

    def _density_cells(self, index: int, values: Values) -> Cells:
        return self._cells(index, values, DENSITY_POINTS)

    def _surface_cells(self, index: int) -> Cells:
        """A surface is integrated over an age alone, so other rounded values stand as points."""
        cells = self._cells(index, None, SURFACE_POINTS, most=SURFACE_POINTS)
        return cells if cells.are_ages else Cells(cells.column, cells.values)

    def _grid(self, index: int, values: Values, points: int) -> Floats:
        column = self.records.columns[index]
        if values is None:
            return column.grid(self.records.recorded[:, index], points)
        problem = f"values of '{column.name}' should be a list of finite numbers, above 0 for an age"
        try:
            grid = np.array(values, float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(problem) from None
        if (
            grid.ndim > 1
            or not len(grid)
            or not (np.isfinite(grid) & (grid > (0 if column.is_age else -math.inf))).all()
        ):
            raise InputError(problem)
        return grid

    def _standard(self, index: int, exact: Floats) -> Tensor:
        return torch.from_numpy(self.records.columns[index].to_standard(exact))

    def _pair(self, first: str, second: str) -> list[int]:
        if first == second:
            raise InputError(f"this needs two different columns, got '{first}' twice")
        return [self._numeric(name)[0] for name in (first, second)]

    def _numeric(self, name: str) -> tuple[int, Column]:
        return self._find(name, "a numeric column", lambda column: not column.is_ordinal)

    def _ordinal(self, name: str) -> tuple[int, Column]:
        return self._find(name, "an ordinal column", lambda column: column.is_ordinal)

    def _find(self, name: str, wanted: str, suits: Callable[[Column], bool]) -> tuple[int, Column]:
        known = {column.name: (index, column) for index, column in enumerate(self.records.columns) if suits(column)}
        if name not in known:
            hint = suggestion(name, known) if known else "it has none"
            raise InputError(f"'{name}' is not {wanted} of this model; {hint}")
        return known[name]


def with_recorded_age(table: pd.DataFrame, cells: Cells, value: str = "value") -> pd.DataFrame:
    return table.assign(recorded_age=np.floor(table[value]).astype(int)) if cells.are_ages else table

"""Regression curves and densities, from the draws of a Gaussian mixture for each group of rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.ops.summaries.conditionals.reference import Regression
from torchbnp.posterior.cells import Cells
from torchbnp.posterior.curve_tables import (
    CURVE_POINTS,
    DENSITY_POINTS,
    SURFACE_POINTS,
    CurveTables,
    Values,
    with_recorded_age,
)
from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.weighting import Weighting

Summary = Callable[[GaussianMixture], Tensor]


@dataclass(frozen=True)
class Curves(CurveTables):
    mixture: GaussianMixture  # batch (chain, draw, group), on the standard scale
    records: Records
    interval: float
    weighting: Weighting | None = None
    exact: bool = False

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

        def transformed_mean(chunk: GaussianMixture) -> Tensor:
            log_joint, means, factor = cells.given(chunk)
            return outcome.mixture_mean(log_joint.log_softmax(-2), means[..., 0, :], factor[..., 0] ** 2)

        def mean(mixture: GaussianMixture) -> Tensor:
            pair = mixture.marginal([index, target])
            if not outcome.is_linear:
                return pair.in_chunks(transformed_mean, len(cells) * cells.nodes)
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

    def _density_cells(self, index: int, values: Values) -> Cells:
        return self._cells(index, values, DENSITY_POINTS)

    def _surface_cells(self, index: int) -> Cells:
        """A surface is integrated over an age alone, so other rounded values stand as points."""
        cells = self._cells(index, None, SURFACE_POINTS, most=SURFACE_POINTS)
        return cells if cells.are_ages else Cells(cells.column, cells.values)

    def _standard(self, index: int, exact: Floats) -> Tensor:
        return torch.from_numpy(self.records.columns[index].to_standard(exact))

    def _pair(self, first: str, second: str) -> list[int]:
        if first == second:
            raise InputError(f"this needs two different columns, got '{first}' twice")
        return [self._numeric(name)[0] for name in (first, second)]

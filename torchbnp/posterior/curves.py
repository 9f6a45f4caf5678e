"""Regression curves and densities, from the draws of a Gaussian mixture for each group of rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.columns import Column, Floats
from torchbnp.data.records import Records
from torchbnp.errors import InputError, suggestion
from torchbnp.ops.threads import thread_map
from torchbnp.posterior.bands import band_table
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

    def ordinal_probabilities(self, response: str, covariate: str, values: Values) -> pd.DataFrame:
        target, outcome = self._ordinal(response)
        index, column = self._find(covariate, "a covariate", lambda c: c is not outcome)
        if not column.is_ordinal:
            grid = self._grid(index, values, CURVE_POINTS)
            axes = {"covariate": covariate, "value": grid, "level": outcome.labels}
            return self._mark_range(self._by_group(self._level_curves(target, index, grid), axes), index)
        if values is not None:
            raise InputError(f"'values' applies to numeric covariates, and '{covariate}' is ordinal")
        bounds, edges = torch.from_numpy(column.edges)[:, None], torch.from_numpy(outcome.edges)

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
        grid = self._density_grid(index, values)
        axes = {"variable": variable, "value": grid} | ({"level": self._ordinal(by)[1].labels} if by else {})
        return self._mark_range(self._by_group(self._densities([index], grid[:, None], by), axes), index)

    def joint_density(self, first: str, second: str, by: str | None, level: Any) -> pd.DataFrame:
        """Overall, or given that the ordinal column `by` is at `level`."""
        indices = self._pair(first, second)
        labels = self._ordinal(by)[1].labels if by else []
        if by and level not in labels:
            raise InputError(f"{level!r} is not a level of '{by}', whose levels are {labels}")
        grids, points = self._surface(indices)
        densities = self._densities(indices, points, by)
        axes = {"level": level if by else "all", "first": first, "second": second}
        summary = (lambda mixture: densities(mixture)[..., labels.index(level)]) if by else densities
        return self._by_group(summary, axes | {"first_value": grids[0], "second_value": grids[1]})

    def conditional_mean(self, variable: str, given: str, values: Values) -> pd.DataFrame:
        index, target = self._pair(given, variable)
        outcome, grid = self.records.columns[target], self._grid(index, values, CURVE_POINTS)
        points = self._standard(index, grid)[:, None]

        def log_normal_mean(chunk: GaussianMixture) -> Tensor:
            """Summed in logs, because empty components can be very wide."""
            log_joint, means, factor = chunk.given(points)
            log_mean = outcome.centre + outcome.scale * means[..., 0, :] + 0.5 * (outcome.scale * factor[..., 0]) ** 2
            return (log_joint.log_softmax(-2) + log_mean).logsumexp(-2).exp()

        def mean(mixture: GaussianMixture) -> Tensor:
            pair = mixture.marginal([index, target])
            if outcome.is_age:
                return pair.in_chunks(log_normal_mean, len(grid))
            return outcome.centre + outcome.scale * pair.regress(points).mean

        return self._mark_range(self._by_group(mean, {"variable": variable, "covariate": given, "value": grid}), index)

    def _level_curves(self, target: int, index: int, grid: Floats) -> Summary:
        points, edges = self._standard(index, grid)[:, None], torch.from_numpy(self.records.columns[target].edges)
        return lambda mixture: mixture.marginal([index, target]).regress(points, edges).probabilities

    def _densities(self, indices: list[int], exact: Floats, by: str | None) -> Summary:
        """Densities per unit of the user's at `exact`, (point, column)."""
        pairs = list(zip(indices, exact.T, strict=True))
        points = torch.stack([self._standard(*pair) for pair in pairs], 1)
        stretch = torch.from_numpy(np.prod([self.records.columns[index].stretch(values) for index, values in pairs], 0))
        if by is None:
            return lambda mixture: mixture.marginal(indices).log_density(points).exp() * stretch
        target, outcome = self._ordinal(by)
        edges = torch.from_numpy(outcome.edges)

        def by_level(mixture: GaussianMixture) -> Tensor:
            curves = mixture.marginal([*indices, target]).regress(points, edges)
            shares = mixture.marginal([target]).interval_probabilities(edges)[:, :, None]
            return (curves.log_density.exp() * stretch)[..., None] * curves.probabilities / shares

        return by_level

    def _by_group(self, summary: Summary, axes: Mapping[str, Any]) -> pd.DataFrame:
        labels = [group | dict(axes) for group, _ in self.records.groups()]
        return self._stacked(
            lambda group: band_table(summary(self.mixture.period(group)), labels[group], self.interval, self.weighting)
        )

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

    def _density_grid(self, index: int, values: Values) -> Floats:
        return self._grid(index, values, DENSITY_POINTS)

    def _surface(self, indices: list[int]) -> tuple[list[Floats], Floats]:
        """Each column's grid, and all their pairs."""
        grids = [self._grid(index, None, SURFACE_POINTS) for index in indices]
        return grids, np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, 2)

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

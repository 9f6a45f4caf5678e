"""Each period's regression curves and densities, from the draws of its mixture."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.columns import Column, Floats
from torchbnp.data.growth import fit_von_bertalanffy
from torchbnp.data.survey import Survey
from torchbnp.errors import InputError, suggestion
from torchbnp.ops.threads import thread_map
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture

CURVE_POINTS, DENSITY_POINTS, SURFACE_POINTS = 40, 60, 30
RESPONSE = -1

Summary = Callable[[GaussianMixture], Tensor]


@dataclass(frozen=True)
class Curves:
    mixture: GaussianMixture  # batch (chain, draw, period), on the standard scale
    survey: Survey
    interval: float

    def ordinal_probabilities(self, covariate: str, values: Sequence[float] | None) -> pd.DataFrame:
        index, column = self._find(covariate, "a covariate", lambda c: c is not self._response)
        if column.is_ordinal:
            if values is not None:
                raise InputError(f"'values' applies to numeric covariates, and '{covariate}' is ordinal")
            edges = torch.from_numpy(column.edges)[:, None]
            axes: dict[str, Any] = {"covariate": covariate, "value": column.labels, "level": self._response.labels}
            return self._by_period(
                lambda m: level_log_likelihoods(
                    m.marginal([index, RESPONSE]), edges[:-1], edges[1:], self._edges
                ).softmax(-1),
                axes,
            )
        grid = self._grid(index, values, CURVE_POINTS)
        axes = {"covariate": covariate, "value": grid, "level": self._response.labels}
        return self._mark_range(self._by_period(self._level_curves(index, grid), axes), index)

    def level_shares(self, variable: str) -> pd.DataFrame:
        index, column = self._find(variable, "an ordinal column", lambda c: c.is_ordinal)
        edges = torch.from_numpy(column.edges)
        axes = {"variable": variable, "level": column.labels}
        return self._by_period(lambda mixture: mixture.marginal([index]).interval_probabilities(edges), axes)

    def density(self, variable: str, by_level: bool, values: Sequence[float] | None) -> pd.DataFrame:
        index, _ = self._numeric(variable)
        grid = self._grid(index, values, DENSITY_POINTS)
        axes = {"variable": variable, "value": grid} | ({"level": self._response.labels} if by_level else {})
        levels = list(range(len(self._response.labels))) if by_level else None
        return self._mark_range(self._by_period(self._densities([index], grid[:, None], levels), axes), index)

    def joint_density(self, first: str, second: str, level: Any) -> pd.DataFrame:
        indices = [self._numeric(name)[0] for name in (first, second)]
        if first == second:
            raise InputError(f"a joint density needs two different columns, got '{first}' twice")
        labels = self._response.labels
        if level is not None and level not in labels:
            raise InputError(f"{level!r} is not a level of '{self._response.name}', whose levels are {labels}")
        grids = [self._grid(index, None, SURFACE_POINTS) for index in indices]
        points = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, 2)
        axes = {"level": "all" if level is None else level, "first": first, "second": second}
        densities = self._densities(indices, points, None if level is None else [labels.index(level)])
        return self._by_period(densities, axes | {"first_value": grids[0], "second_value": grids[1]})

    def conditional_mean(self, variable: str, given: str, values: Sequence[float] | None) -> pd.DataFrame:
        (target, outcome), (index, column) = self._numeric(variable), self._numeric(given)
        if variable == given:
            raise InputError(f"a conditional mean needs two different columns, got '{given}' twice")
        grid = self._grid(index, values, CURVE_POINTS)
        points = torch.from_numpy(column.to_standard(grid))[:, None]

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

        table = self._by_period(mean, {"variable": variable, "covariate": given, "value": grid})
        if column.is_age and not outcome.is_age:
            ages, lengths = self.survey.recorded[:, index], self.survey.recorded[:, target]
            exact = ages < (column.declared.plus_group or np.inf)
            periods = [exact & (self.survey.period == period) for period in range(len(self.survey.times))]
            table["von_bertalanffy"] = np.concatenate(
                [fit_von_bertalanffy(ages[p] + 0.5, lengths[p], grid) for p in periods]
            )
        return self._mark_range(table, index)

    def thresholds(self, covariate: str, probabilities: Sequence[float], start: float | None) -> pd.DataFrame:
        index, column = self._numeric(covariate)
        grid = self._grid(index, None, DENSITY_POINTS)
        if start is not None and start > grid[0]:
            grid = np.r_[start, grid[grid > start]]
        curves = self._level_curves(index, grid)

        def table(period: int) -> pd.DataFrame:
            past_first = 1 - curves(self.mixture.period(period))[..., 0]
            found = torch.stack([first_crossing(torch.from_numpy(grid), past_first, p) for p in probabilities], -1)
            axes = {"time": self.survey.times[period], "covariate": column.name, "probability": list(probabilities)}
            shares = {"share_reached": found.isfinite(), "share_at_start": found == grid[0]}
            means = {name: holds.double().mean((0, 1)).numpy() for name, holds in shares.items()}
            return band_table(found, axes, self.interval).assign(**means)

        return self._stacked(table)

    @property
    def _response(self) -> Column:
        return self.survey.columns[RESPONSE]

    @property
    def _edges(self) -> Tensor:
        return torch.from_numpy(self._response.edges)

    def _level_curves(self, index: int, grid: Floats) -> Summary:
        points = torch.from_numpy(self.survey.columns[index].to_standard(grid))[:, None]
        return lambda mixture: mixture.marginal([index, RESPONSE]).regress(points, self._edges).probabilities

    def _densities(self, indices: list[int], exact: Floats, levels: list[int] | None) -> Summary:
        """Densities per unit of the user's at `exact` (point, column), overall or given each of `levels`."""
        pairs = [(self.survey.columns[index], values) for index, values in zip(indices, exact.T, strict=True)]
        points = torch.from_numpy(np.stack([column.to_standard(values) for column, values in pairs], 1))
        stretch = torch.from_numpy(np.prod([column.stretch(values) for column, values in pairs], 0))

        def density(mixture: GaussianMixture) -> Tensor:
            curves = mixture.marginal([*indices, RESPONSE]).regress(points, self._edges if levels else None)
            overall = curves.log_density.exp() * stretch
            if levels is None:
                return overall
            shares = mixture.marginal([RESPONSE]).interval_probabilities(self._edges)[:, :, None, levels]
            return overall[..., None] * curves.probabilities[..., levels] / shares

        return density

    def _by_period(self, summary: Summary, axes: Mapping[str, Any]) -> pd.DataFrame:
        def table(period: int) -> pd.DataFrame:
            labels = {"time": self.survey.times[period], **axes}
            return band_table(summary(self.mixture.period(period)), labels, self.interval)

        return self._stacked(table)

    def _stacked(self, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(thread_map(table, range(len(self.survey.times))), ignore_index=True)

    def _mark_range(self, table: pd.DataFrame, index: int) -> pd.DataFrame:
        """Add `in_data_range`: whether the value lies among that period's observations, or is an extrapolation."""
        inside = np.zeros(len(table), bool)
        for period, time in enumerate(self.survey.times):
            recorded = self.survey.recorded[self.survey.period == period, index]
            if not np.isnan(recorded).all():
                inside |= (
                    (table["time"] == time) & table["value"].between(*self.survey.columns[index].extent(recorded))
                ).to_numpy()
        return table.assign(in_data_range=inside)

    def _grid(self, index: int, values: Sequence[float] | None, points: int) -> Floats:
        column = self.survey.columns[index]
        if values is None:
            return column.grid(self.survey.recorded[:, index], points)
        grid = np.array(values, float, ndmin=1)
        if (
            grid.ndim > 1
            or not len(grid)
            or not (np.isfinite(grid) & (grid > (0 if column.is_age else -math.inf))).all()
        ):
            raise InputError(f"values of '{column.name}' should be a list of finite numbers, above 0 for an age")
        return grid

    def _numeric(self, name: str) -> tuple[int, Column]:
        return self._find(name, "a numeric covariate", lambda column: not column.is_ordinal)

    def _find(self, name: str, wanted: str, suits: Callable[[Column], bool]) -> tuple[int, Column]:
        known = {column.name: (index, column) for index, column in enumerate(self.survey.columns) if suits(column)}
        if name not in known:
            raise InputError(f"'{name}' is not {wanted} of this model; {suggestion(name, known)}")
        return known[name]


def first_crossing(grid: Tensor, curves: Tensor, level: float) -> Tensor:
    """Where each curve (..., point) first reaches `level`, by linear interpolation; infinite if it never does."""
    reached = curves >= level
    after = reached.int().argmax(-1, keepdim=True)
    before = (after - 1).clamp(min=0)
    low, high = curves.gather(-1, before), curves.gather(-1, after)
    share = torch.where(after > 0, (level - low) / (high - low), 0.0)
    return torch.where(reached.any(-1), (grid[before] + share * (grid[after] - grid[before]))[..., 0], math.inf)

"""The ogive and the thresholds, from a model's draws of the share that is past the response's first level."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.survey import Survey
from torchbnp.posterior.bands import band_table, with_negligible
from torchbnp.posterior.cells import Cells
from torchbnp.posterior.curve_tables import DENSITY_POINTS, CurveTables

ESTIMATES = ["mean", "lower", "upper"]


class OgiveCurves(CurveTables, ABC):
    records: Survey

    @abstractmethod
    def past_first(self, period: int, cells: Cells) -> tuple[Tensor, Tensor]:
        """P(response past its first level | cell), (chain, draw, cell), and the covariate's density there."""

    @abstractmethod
    def level_share_draws(self, period: int) -> Tensor:
        """Of the response: (chain, draw, level)."""

    def ages(self, age: str) -> Cells:
        index, column = self._find(age, "a column of type years", lambda column: column.is_age)
        return Cells.of_recorded(column, self.records.recorded[:, index])

    def ogive(self, age: str) -> pd.DataFrame:
        cells, survey = self.ages(age), self.records
        index, ages, groups = survey.index_of(age), np.floor(cells.values).astype(int), survey.groups()

        def table(period: int) -> pd.DataFrame:
            labels, rows = groups[period]
            rows = rows & survey.answered
            at_age, is_past = survey.recorded[rows, index] == ages[:, None], survey.recorded[rows, -1] > 0
            bands = band_table(self.past_first(period, cells)[0], labels | {"age": ages}, self.interval)
            bands.insert(bands.columns.get_loc("rhat") + 1, "count", at_age.sum(1))
            bands.insert(bands.columns.get_loc("count") + 1, "observed", _share(at_age * survey.weights[rows], is_past))
            as_aged = {} if survey.weight is None else {"observed_as_aged": _share(at_age, is_past)}
            return bands.assign(**as_aged, value=cells.values)

        return with_negligible(self._mark_range(self._stacked(table), index).drop(columns="value"))

    def threshold_draws(
        self, period: int, covariate: str, probabilities: Sequence[float], start: float | None
    ) -> Tensor:
        """(chain, draw, probability), as `crossing` gives them."""
        cells = self._searched(covariate, start)
        grid, (curves, density) = torch.from_numpy(cells.values), self.past_first(period, cells)
        shares = density * (torch.gradient(grid)[0] if len(grid) > 1 else 1)
        return torch.stack([crossing(grid, curves, shares, p) for p in probabilities], -1)

    def thresholds(self, covariate: str, probabilities: Sequence[float], start: float | None) -> pd.DataFrame:
        index, column = self._numeric(covariate)
        grid, groups = self._searched(covariate, start).values, self.records.groups()

        def table(period: int) -> pd.DataFrame:
            found = self.threshold_draws(period, covariate, probabilities, start)
            axes = groups[period][0] | {"covariate": column.name, "probability": list(probabilities)}
            outside = {"share_reached": found.isfinite(), "share_at_start": found == grid[0]}
            means = {name: holds.double().mean((0, 1)).numpy() for name, holds in outside.items()}
            return band_table(found, axes, self.interval).assign(**means)

        found = self._stacked(table).assign(level=self.records.columns[-1].labels[0])
        found = _within_data(found, grid[0], grid[-1], self.interval)
        found = self._mark_range(found.assign(value=found["mean"]), index).drop(columns="value")
        return found.assign(**{f"recorded_{name}": found[name] - 0.5 for name in ESTIMATES if column.is_age})

    def _searched(self, covariate: str, start: float | None) -> Cells:
        return _starting_at(self._cells(self._numeric(covariate)[0], None, DENSITY_POINTS), start)


def _share(weights: np.ndarray, is_past: np.ndarray) -> np.ndarray:
    """weights: (age, row)."""
    totals = weights.sum(1)
    return (weights * is_past).sum(1) / np.where(totals > 0, totals, np.nan)


def crossing(grid: Tensor, curves: Tensor, shares: Tensor, level: float) -> Tensor:
    """Where each curve (..., point) rises through `level`: the grid's start if before it, and infinite if after.

    Where there are hardly any fish a curve may wander, and cross more than once. The crossing taken is that with the
    most of the population, `shares`, on the proper side: it maximises the sum before it of share × (level − curve).
    """
    pad = torch.nn.functional.pad
    reached = curves >= level
    rises = pad(~reached, (1, 0), value=True) & pad(reached, (0, 1), value=True)
    gain = pad((shares * (level - curves)).cumsum(-1), (1, 0))
    chosen = gain.masked_fill(~rises, -math.inf).argmax(-1, keepdim=True)
    before, after = (chosen - 1).clamp(min=0), chosen.clamp(max=len(grid) - 1)
    low, high = curves.gather(-1, before), curves.gather(-1, after)
    step = torch.where(before < after, (level - low) / (high - low), 0.0)
    return torch.where(chosen < len(grid), grid[before] + step * (grid[after] - grid[before]), math.inf)[..., 0]


def _starting_at(cells: Cells, start: float | None) -> Cells:
    if start is None or start <= cells.values[0]:
        return cells
    if cells.recorded is None:
        return Cells(cells.column, np.r_[start, cells.values[cells.values > start]])
    return cells.select(cells.values >= min(start, cells.values[-1]))


def _within_data(table: pd.DataFrame, first: float, last: float, interval: float) -> pd.DataFrame:
    """No point estimate where most draws lie beyond an end of the data, and an open interval where its tail does."""
    below, above, tail = table["share_at_start"], 1 - table["share_reached"], (1 - interval) / 2
    beyond = [below > 0.5, above > 0.5]
    table = table.assign(
        lower=table["lower"].mask(below > tail, -np.inf),
        upper=table["upper"].mask(above > tail, np.inf),
        status=np.select(beyond, ["below_data", "above_data"], "estimated"),
        limit=np.select(beyond, [first, last], np.nan),
    )
    table.loc[table["status"] != "estimated", [*ESTIMATES, "sd", "mcse"]] = np.nan
    return table

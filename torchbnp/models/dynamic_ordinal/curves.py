"""The curves that fisheries science adds: the ogive, growth beside von Bertalanffy's, and maturity thresholds."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.growth import fit_von_bertalanffy
from torchbnp.ops.conditionals.reference import Regression
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.cells import Cells
from torchbnp.posterior.curves import DENSITY_POINTS, Curves

ESTIMATES = ["mean", "lower", "upper"]
MOST_SHARED_BYTES = 2e8


@dataclass(frozen=True)
class FishCurves(Curves):
    # Five of a report's tables rest on the same regression of the response on a covariate, which is kept here.
    shared: dict[Hashable, Regression] | None = None

    def conditional_mean(self, variable: str, given: str, values: Sequence[float] | None) -> pd.DataFrame:
        table = super().conditional_mean(variable, given, values)
        (target, outcome), (index, column) = self._numeric(variable), self._numeric(given)
        if column.is_age and not outcome.is_age:
            ages, lengths = self.records.recorded[:, index], self.records.recorded[:, target]
            periods = [rows & (ages < (column.declared.plus_group or np.inf)) for _, rows in self.records.groups()]
            grid = table["value"].to_numpy()[: len(table) // len(periods)]
            curves = [fit_von_bertalanffy(ages[rows] + 0.5, lengths[rows], grid) for rows in periods]
            table["von_bertalanffy"] = np.concatenate(curves)
        return table

    def ogive(self, age: str) -> pd.DataFrame:
        index, _ = self._find(age, "a column of type years", lambda column: column.is_age)
        cells = Cells.of_recorded(self.records.columns[index], self.records.recorded[:, index])
        ages, groups = np.floor(cells.values).astype(int), self.records.groups()

        def table(period: int) -> pd.DataFrame:
            labels, rows = groups[period]
            levels = self.records.recorded[rows, -1]
            at_age = (self.records.recorded[rows, index] == ages[:, None]) & ~np.isnan(levels)
            count = at_age.sum(1)
            observed = (at_age & (levels > 0)).sum(1) / np.where(count > 0, count, np.nan)
            bands = band_table(self._past_first(period, cells)[0], labels | {"age": ages}, self.interval)
            bands.insert(bands.columns.get_loc("rhat") + 1, "count", count)
            bands.insert(bands.columns.get_loc("count") + 1, "observed", observed)
            return bands.assign(value=cells.values)

        return self._mark_range(self._stacked(table), index).drop(columns="value")

    def thresholds(self, covariate: str, probabilities: Sequence[float], start: float | None) -> pd.DataFrame:
        index, column = self._numeric(covariate)
        cells = _starting_at(self._cells(index, None, DENSITY_POINTS), start)
        grid, groups = torch.from_numpy(cells.values), self.records.groups()

        def table(period: int) -> pd.DataFrame:
            curves, density = self._past_first(period, cells)
            shares = density * (torch.gradient(grid)[0] if len(grid) > 1 else 1)
            found = torch.stack([crossing(grid, curves, shares, p) for p in probabilities], -1)
            axes = groups[period][0] | {"covariate": column.name, "probability": list(probabilities)}
            outside = {"share_reached": found.isfinite(), "share_at_start": found == grid[0]}
            means = {name: holds.double().mean((0, 1)).numpy() for name, holds in outside.items()}
            return band_table(found, axes, self.interval).assign(**means)

        found = self._stacked(table).assign(level=self.records.columns[-1].labels[0])
        found = _within_data(found, cells.values[0], cells.values[-1], self.interval)
        found = self._mark_range(found.assign(value=found["mean"]), index).drop(columns="value")
        return found.assign(**{f"recorded_{name}": found[name] - 0.5 for name in ESTIMATES if column.is_age})

    def _past_first(self, period: int, cells: Cells) -> tuple[Tensor, Tensor]:
        """P(response past its first level | cell), and the covariate's density there: (chain, draw, cell) each."""
        curves = self._on_levels(period, cells, len(self.records.columns) - 1)
        return curves.probabilities[..., 1:].sum(-1).clamp(max=1), curves.log_density.exp() * cells.stretch

    def _on_levels(self, group: int, cells: Cells, target: int | None, other: Cells | None = None) -> Regression:
        response = len(self.records.columns) - 1
        if self.shared is None or other is not None or target not in (None, response):
            return super()._on_levels(group, cells, target, other)
        key = group, cells.column.name, cells.values.tobytes()
        found = self.shared.get(key) or super()._on_levels(group, cells, response)
        if len(self.shared) * sum(part.nbytes for part in found) < MOST_SHARED_BYTES:
            self.shared[key] = found
        return found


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

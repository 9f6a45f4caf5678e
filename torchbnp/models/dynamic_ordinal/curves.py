"""The curves that fisheries science adds: growth beside von Bertalanffy's, and age or length at maturity."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.growth import fit_von_bertalanffy
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.curves import DENSITY_POINTS, Curves


class FishCurves(Curves):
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

    def thresholds(self, covariate: str, probabilities: Sequence[float], start: float | None) -> pd.DataFrame:
        index, column = self._numeric(covariate)
        grid = self._grid(index, None, DENSITY_POINTS)
        if start is not None and start > grid[0]:
            grid = np.r_[start, grid[grid > start]]
        curves, groups = self._level_curves(-1, index, grid), self.records.groups()

        def table(period: int) -> pd.DataFrame:
            past_first = 1 - curves(self.mixture.period(period))[..., 0]
            found = torch.stack([first_crossing(torch.from_numpy(grid), past_first, p) for p in probabilities], -1)
            axes = groups[period][0] | {"covariate": column.name, "probability": list(probabilities)}
            shares = {"share_reached": found.isfinite(), "share_at_start": found == grid[0]}
            means = {name: holds.double().mean((0, 1)).numpy() for name, holds in shares.items()}
            return band_table(found, axes, self.interval).assign(**means)

        return self._stacked(table)


def first_crossing(grid: Tensor, curves: Tensor, level: float) -> Tensor:
    """Where each curve (..., point) first reaches `level`, by linear interpolation; infinite if it never does."""
    reached = curves >= level
    after = reached.int().argmax(-1, keepdim=True)
    before = (after - 1).clamp(min=0)
    low, high = curves.gather(-1, before), curves.gather(-1, after)
    share = torch.where(after > 0, (level - low) / (high - low), 0.0)
    return torch.where(reached.any(-1), (grid[before] + share * (grid[after] - grid[before]))[..., 0], math.inf)

"""The model's curves as tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.extend import Survey
from torchbnp.extend.surveys import CURVE_POINTS, Cells, OgiveCurves, Values, Weighting, with_negligible
from torchbnp.models.maturity.shares import Shares


@dataclass(frozen=True)
class MaturityCurves(OgiveCurves):
    shares: Shares
    records: Survey
    interval: float
    exact: bool = False
    weighting: Weighting | None = None

    def past_first(self, period: int, cells: Cells) -> tuple[Tensor, Tensor]:
        """The density is a histogram of all periods' fish."""
        column, grid = cells.column, cells.values
        seen = self.records.midpoints(column.name)
        counts = np.bincount(np.searchsorted((grid[1:] + grid[:-1]) / 2, seen[~np.isnan(seen)]), minlength=len(grid))
        mature = self.shares.mature_at(period, "age" if column.is_age else "length", grid - 0.5 * column.is_age)
        return mature, torch.from_numpy((counts + 0.5) / (np.gradient(grid) if len(grid) > 1 else 1))

    def level_share_draws(self, period: int) -> Tensor:
        return self.shares.level_shares(period)

    def level_shares(self, variable: str) -> pd.DataFrame:
        _, response = self._ordinal(variable)
        return self._by_index(self.level_share_draws, {"variable": response.name, "level": response.labels})

    def ordinal_probabilities(self, covariate: str, values: Values) -> pd.DataFrame:
        index, column = self._numeric(covariate)
        cells = self._cells(index, values, CURVE_POINTS)
        axes = {"covariate": covariate, "value": cells.values, "level": self.records.columns[-1].labels}
        recorded = np.full((len(cells), len(self.records.columns)), np.nan)
        recorded[:, index] = cells.values - 0.5 * column.is_age

        def probabilities(period: int) -> Tensor:
            return self.shares.of_fish(self.records.made_up(period, recorded), in_own_hauls=False)

        return with_negligible(self._marked(self._by_index(probabilities, axes), cells))

"""The mixture's curves for fisheries: the share mature, and growth beside von Bertalanffy's."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.growth import fit_von_bertalanffy
from torchbnp.data.structures.survey import Survey
from torchbnp.fisheries.curves import OgiveCurves
from torchbnp.ops.summaries.conditionals.reference import Regression
from torchbnp.posterior.cells import Cells
from torchbnp.posterior.curves import Curves

MOST_SHARED_BYTES = 2e8


@dataclass(frozen=True)
class FishCurves(OgiveCurves, Curves):
    records: Survey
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

    def level_share_draws(self, period: int) -> Tensor:
        response = self.mixture.period(period).marginal([len(self.records.columns) - 1])
        return response.interval_probabilities(torch.from_numpy(self.records.columns[-1].edges))

    def past_first(self, period: int, cells: Cells) -> tuple[Tensor, Tensor]:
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

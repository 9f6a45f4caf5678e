"""Distribution functions and quantiles of a mixture, and conditioning it on covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.posterior.cells import Cells
from torchbnp.posterior.curve_tables import CURVE_POINTS, SURFACE_POINTS, Values, with_recorded_age
from torchbnp.posterior.curves import Curves
from torchbnp.posterior.mixture import GaussianMixture

FINE_POINTS = 192
MARGIN = 0.25  # of the data's range, on either side, so that a density's tails show


class MixtureCurves(Curves):
    def holding(self, at: Mapping[str, float] | None, *free: str | None) -> Self:
        """The curves given that numeric columns have these values. The `free` ones must not be among them."""
        if not at:
            return self
        if clash := set(at) & set(free):
            raise InputError(f"'{min(clash)}' cannot be held fixed by 'at' and vary as well")
        indices = [self._numeric(name)[0] for name in at]
        point = [self._standard(j, self._grid(j, [value], 1)) for j, value in zip(indices, at.values(), strict=True)]
        return replace(self, mixture=self.mixture.holding(indices, torch.cat(point)))

    def cdf(self, variable: str, values: Values) -> pd.DataFrame:
        index, _ = self._numeric(variable)
        cells = self._density_cells(index, values)
        grid = cells.values + 0.5 * cells.are_ages  # an age's is identified only where a year ends
        points = self._standard(index, grid)

        def cdf(mixture: GaussianMixture) -> Tensor:
            return mixture.marginal([index]).in_chunks(lambda chunk: chunk.cdf(points), len(grid))

        table = self._mark_range(self._by_group(cdf, {"variable": variable, "value": grid}), index)
        if not cells.are_ages:
            return table
        table = table.assign(recorded_age=table["value"].round().astype(int) - 1)
        return table[table["recorded_age"] != cells.column.declared.plus_group]  # a plus group has no end

    def quantiles(self, variable: str, probabilities: Sequence[float]) -> pd.DataFrame:
        index, _ = self._numeric(variable)
        levels = checked_probabilities(probabilities)

        def quantiles(mixture: GaussianMixture) -> Tensor:
            return self._exact(index, mixture.marginal([index]).in_chunks(lambda c: c.quantiles(levels), len(levels)))

        return self._by_group(quantiles, {"variable": variable, "probability": levels.numpy()})

    def conditional_quantiles(
        self, variable: str, given: str, probabilities: Sequence[float], values: Values
    ) -> pd.DataFrame:
        index, target = self._pair(given, variable)
        cells, levels = self._cells(index, values, CURVE_POINTS), checked_probabilities(probabilities)

        def along(chunk: GaussianMixture) -> Tensor:
            log_joint, means, factor = cells.given(chunk)
            each = GaussianMixture(log_joint.mT.log_softmax(-1), means.permute(0, 3, 1, 2), factor[:, None] ** 2)
            return each.quantiles(levels)

        def quantiles(mixture: GaussianMixture) -> Tensor:
            points = len(cells) * cells.nodes * len(levels)
            return self._exact(target, mixture.marginal([index, target]).in_chunks(along, points))

        axes = {"variable": variable, "covariate": given, "value": cells.values, "probability": levels.numpy()}
        return self._marked(self._by_group(quantiles, axes), cells)

    def conditional_density(self, variable: str, given: str) -> pd.DataFrame:
        index, target = self._pair(given, variable)
        across = self._cells(index, None, SURFACE_POINTS, most=SURFACE_POINTS)
        along = Cells(self.records.columns[target], self._widened(target, MARGIN / 2, SURFACE_POINTS))
        pairs = np.indices([len(across), len(along)]).reshape(2, -1)
        cells, points = across.select(pairs[0]), along.select(pairs[1]).points

        def density(mixture: GaussianMixture) -> Tensor:
            joint = cells.regress(mixture.marginal([target, index]).padded(), None, points).log_density
            marginal = across.regress(mixture.marginal([index]).padded()).log_density
            return (joint.unflatten(-1, (len(across), -1)) - marginal[..., None]).exp() * along.stretch

        axes = {"variable": variable, "covariate": given, "covariate_value": across.values, "value": along.values}
        return with_recorded_age(self._by_group(density, axes), across, "covariate_value")

    def _density_cells(self, index: int, values: Values) -> Cells:
        """Density estimation is for the smooth curve behind rounded values, so only ages are taken as recorded."""
        column = self.records.columns[index]
        if values is None and (self.exact or not column.is_age):
            return Cells(column, self._widened(index, MARGIN, FINE_POINTS))
        return self._cells(index, values, FINE_POINTS)

    def _widened(self, index: int, margin: float, points: int) -> Floats:
        column = self.records.columns[index]
        low, high = column.to_standard(self._grid(index, None, 2))
        return column.to_exact(low + (high - low) * np.linspace(-margin, 1 + margin, points))

    def _exact(self, index: int, standard: Tensor) -> Tensor:
        return torch.from_numpy(self.records.columns[index].to_exact(standard.numpy()))


def checked_probabilities(probabilities: Sequence[float]) -> Tensor:
    levels = torch.from_numpy(np.array(probabilities, float, ndmin=1))
    if levels.dim() > 1 or not len(levels) or not bool(((levels > 0) & (levels < 1)).all()):
        raise InputError(f"probabilities should be a list of numbers between 0 and 1, got {probabilities}")
    return levels

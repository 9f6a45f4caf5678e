"""Distribution functions and quantiles of a mixture, and conditioning it on covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.columns import Floats
from torchbnp.errors import InputError
from torchbnp.posterior.curves import CURVE_POINTS, SURFACE_POINTS, Curves, Values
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
        grid = self._density_grid(index, values)
        points = self._standard(index, grid)

        def cdf(mixture: GaussianMixture) -> Tensor:
            return mixture.marginal([index]).in_chunks(lambda chunk: chunk.cdf(points), len(grid))

        return self._mark_range(self._by_group(cdf, {"variable": variable, "value": grid}), index)

    def quantiles(self, variable: str, probabilities: Sequence[float]) -> pd.DataFrame:
        index, _ = self._numeric(variable)
        levels = _checked(probabilities)

        def quantiles(mixture: GaussianMixture) -> Tensor:
            return self._exact(index, mixture.marginal([index]).in_chunks(lambda c: c.quantiles(levels), len(levels)))

        return self._by_group(quantiles, {"variable": variable, "probability": levels.numpy()})

    def conditional_quantiles(
        self, variable: str, given: str, probabilities: Sequence[float], values: Values
    ) -> pd.DataFrame:
        index, target = self._pair(given, variable)
        grid, levels = self._grid(index, values, CURVE_POINTS), _checked(probabilities)
        points = self._standard(index, grid)[:, None]

        def along(chunk: GaussianMixture) -> Tensor:
            log_joint, means, factor = chunk.given(points)
            each = GaussianMixture(log_joint.mT.log_softmax(-1), means.permute(0, 3, 1, 2), factor[:, None] ** 2)
            return each.quantiles(levels)

        def quantiles(mixture: GaussianMixture) -> Tensor:
            return self._exact(target, mixture.marginal([index, target]).in_chunks(along, len(grid) * len(levels)))

        axes = {"variable": variable, "covariate": given, "value": grid, "probability": levels.numpy()}
        return self._mark_range(self._by_group(quantiles, axes), index)

    def conditional_density(self, variable: str, given: str) -> pd.DataFrame:
        indices = self._pair(given, variable)
        grids = [self._grid(indices[0], None, SURFACE_POINTS), self._widened(indices[1], MARGIN / 2, SURFACE_POINTS)]
        exact = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, 2)
        points = torch.stack([self._standard(*pair) for pair in zip(indices, exact.T, strict=True)], 1)
        stretch = torch.from_numpy(self.records.columns[indices[1]].stretch(grids[1]))

        def density(mixture: GaussianMixture) -> Tensor:
            joint = mixture.marginal(indices).log_density(points).unflatten(-1, (len(grids[0]), -1))
            marginal = mixture.marginal(indices[:1]).log_density(self._standard(indices[0], grids[0])[:, None])
            return (joint - marginal[..., None]).exp() * stretch

        axes = {"variable": variable, "covariate": given, "covariate_value": grids[0], "value": grids[1]}
        return self._by_group(density, axes)

    def _density_grid(self, index: int, values: Values) -> Floats:
        return self._widened(index, MARGIN, FINE_POINTS) if values is None else self._grid(index, values, FINE_POINTS)

    def _widened(self, index: int, margin: float, points: int) -> Floats:
        column = self.records.columns[index]
        low, high = column.to_standard(self._grid(index, None, 2))
        return column.to_exact(low + (high - low) * np.linspace(-margin, 1 + margin, points))

    def _exact(self, index: int, standard: Tensor) -> Tensor:
        return torch.from_numpy(self.records.columns[index].to_exact(standard.numpy()))


def _checked(probabilities: Sequence[float]) -> Tensor:
    levels = torch.from_numpy(np.array(probabilities, float, ndmin=1))
    if levels.dim() > 1 or not len(levels) or not bool(((levels > 0) & (levels < 1)).all()):
        raise InputError(f"probabilities should be a list of numbers between 0 and 1, got {probabilities}")
    return levels

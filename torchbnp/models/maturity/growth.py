"""The catch's lengths at each age, from the aged fish and their weights. Loads no PyTorch.

A cell is one age in one period. Within it, length = mean_age + sd_age × (the cell's offset + residual). The offsets are
a regression of their own. The residuals have the shape that the fish of that age show in all periods together.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchbnp.extend import Floats, Survey
from torchbnp.extend.surveys import effective_weights

RESIDUALS = np.arange(-4, 4.25, 0.5)  # at which a shape has its masses
# An age with few fish leans on the sd of all ages, and on a normal shape, as if on so many more fish.
SD_PRIOR_FISH, SHAPE_PRIOR_FISH = 4, 20
MOST_CORRELATION = 0.9


@dataclass(frozen=True)
class Growth:
    ages: Floats  # those that have a fish of some weight
    mean: Floats  # (age,)
    sd: Floats
    sd_error: Floats  # the standard error of the sd's logarithm
    shape: Floats  # (age, residual)
    cell_period: NDArray[np.int64]
    cell_age: Floats
    cell_mean: Floats  # the weighted estimate of its offset
    cell_precision: Floats

    @classmethod
    def of(cls, survey: Survey, age: Floats, length: Floats) -> "Growth":
        used = ~np.isnan(age) & ~np.isnan(length) & (survey.weights > 0)
        length, unit = length[used], survey.units()[used]
        ages, number = np.unique(age[used], return_inverse=True)
        cells, cell = np.unique(survey.period[used] * len(ages) + number, return_inverse=True)
        cell_number = cells % len(ages)

        weight = effective_weights(survey.weights[used], cell)
        size = np.bincount(cell, weight)
        cell_length = np.bincount(cell, weight * length) / size
        deviation = length - cell_length[cell]
        squares, freedom = np.bincount(number, weight * deviation**2), np.bincount(cell_number, size - 1)
        usual = squares.sum() / freedom.sum() if squares.sum() > 0 else length.var() or 1.0
        sd = np.sqrt((squares + SD_PRIOR_FISH * usual) / (freedom + SD_PRIOR_FISH))
        mean = np.bincount(number, weight * length) / np.bincount(number, weight)

        residual = deviation / sd[number]
        # The variance of a weighted mean, where fish of one haul have correlated lengths.
        batch = np.unique(np.column_stack([cell, unit]), axis=0, return_inverse=True)[1].ravel()
        correlation = _correlation_within(residual, batch)
        shared = np.bincount(cell, weight * np.bincount(batch, weight)[batch]) / size**2
        variance = (1 - correlation) / size + correlation * shared
        return cls(
            ages=ages,
            mean=mean,
            sd=sd,
            sd_error=1 / np.sqrt(2 * (freedom + SD_PRIOR_FISH)),
            shape=_shapes(residual, weight * (1 - 1 / size[cell]), number),
            cell_period=cells // len(ages),
            cell_age=ages[cell_number],
            cell_mean=(cell_length - mean[cell_number]) / sd[cell_number],
            cell_precision=1 / variance,
        )

    def number_of(self, age: Floats) -> NDArray[np.int64]:
        """Of the nearest of the `ages`."""
        return np.searchsorted((self.ages[1:] + self.ages[:-1]) / 2, age)

    def mean_at(self, age: Floats) -> Floats:
        return np.interp(age, self.ages, self.mean)


def _correlation_within(residual: Floats, batch: NDArray[np.int64]) -> float:
    """By the mean product of two residuals of one batch."""
    sizes = np.bincount(batch)
    pairs, squares = (sizes * (sizes - 1)).sum(), np.square(residual).sum()
    if not (pairs and squares):
        return 0.0
    product = (np.square(np.bincount(batch, residual)).sum() - squares) / pairs
    return float(np.clip(product / (squares / len(residual)), 0, MOST_CORRELATION))


def _shapes(residual: Floats, weight: Floats, number: NDArray[np.int64]) -> Floats:
    """Each residual is shared between its two nearest nodes."""
    normal = np.exp(-0.5 * RESIDUALS**2)
    masses = np.tile(SHAPE_PRIOR_FISH * normal / normal.sum(), (number.max() + 1, 1))
    place = np.interp(residual, RESIDUALS, np.arange(len(RESIDUALS)))
    before = np.minimum(place.astype(int), len(RESIDUALS) - 2)
    np.add.at(masses, (number, before), weight * (before + 1 - place))
    np.add.at(masses, (number, before + 1), weight * (place - before))
    return masses / masses.sum(1, keepdims=True)

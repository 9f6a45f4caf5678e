"""A simulated survey of female Chilipepper rockfish, with its true curves.

The fish come from recruitment, mortality, growth and maturity curves, not from a mixture of normals. Sample sizes and
the broad features follow what DeYoreo and Kottas (2018) report of the real survey, whose records are not public.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from torchbnp.data.columns import Floats
from torchbnp.data.table import Table

SAMPLE_SIZES = {
    1993: 230, 1994: 271, 1995: 245, 1996: 260, 1997: 225, 1998: 210,
    1999: 190, 2000: 64, 2001: 150, 2002: 280, 2004: 37, 2007: 38,
}  # fmt: skip
AGES = np.geomspace(1, 30, 400)
LENGTHS = np.linspace(80, 680, 301)
LENGTH_VARIATION = 0.06  # coefficient of variation of length at a given age


def age_density(year: float) -> Floats:
    """Over `AGES`: survivors of each birth time that the gear catches. 1999 is a very strong year class."""
    born = year + 0.5 - AGES
    recruitment = 1 + 0.3 * np.sin((born - 1984) * 2 * np.pi / 9) + 4 * np.exp(-0.5 * ((born - 1999.5) / 0.8) ** 2)
    density = recruitment * np.exp(-0.24 * AGES) * expit((np.log(AGES) - np.log(3.6)) / 0.2)
    return density / np.trapezoid(density, AGES)


def mean_length(year: float, age: Floats) -> Floats:
    """Von Bertalanffy growth in millimetres, with an asymptote that drifts over the years."""
    return (500 + 10 * np.sin((year - 1993) * 2 * np.pi / 12)) * -np.expm1(-0.2 * (age + 1))


def maturity_probabilities(year: float, age: Floats, length: Floats) -> Floats:
    """Immature, pre-spawning and post-spawning, on a new last axis."""
    half_mature = 275 + 12 * np.cos((year - 1993) * 2 * np.pi / 10)
    mature = expit((length - half_mature) / 26 + 1.5 * np.log(age / 3))
    # Post-spawning fish peak near 350 mm in the mid-1990s; later the large fish spawn first.
    peak = 1.3 * np.exp(-0.5 * ((year - 1996) / 2) ** 2) * np.exp(-0.5 * ((length - 350) / 45) ** 2)
    spent = expit(-1.1 + peak + 0.9 * expit(year - 1999.5) * (length - 370) / 100)
    return np.stack([1 - mature, mature * (1 - spent), mature * spent], -1)


def simulate(seed: int) -> Table:
    rng = np.random.default_rng(seed)
    years = []
    for year, size in SAMPLE_SIZES.items():
        density = age_density(year)
        cumulative = np.r_[0, np.cumsum(np.diff(AGES) * (density[1:] + density[:-1]) / 2)]
        age = np.interp(rng.random(size), cumulative, AGES)
        length = mean_length(year, age) * (1 + LENGTH_VARIATION * rng.standard_normal(size))
        maturity = 1 + (maturity_probabilities(year, age, length).cumsum(1)[:, :-1] < rng.random((size, 1))).sum(1)
        years.append(pd.DataFrame({"year": year, "age": np.floor(age), "length": length.round(), "maturity": maturity}))
    frame = pd.concat(years, ignore_index=True).astype("int64")
    return Table(frame, f"simulated rockfish survey (seed {seed})", simulated=True)


class TrueYear:
    """One year's true curves, by numerical integration over age and length."""

    def __init__(self, year: float) -> None:
        self.year = year
        mean = mean_length(year, AGES)[:, None]
        spread = LENGTH_VARIATION * mean
        given_age = np.exp(-0.5 * ((LENGTHS - mean) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
        levels = maturity_probabilities(year, AGES[:, None], LENGTHS)
        joint = (age_density(year)[:, None] * given_age)[..., None] * levels
        self._by_level = {"age": np.trapezoid(joint, LENGTHS, axis=1), "length": np.trapezoid(joint, AGES, axis=0)}
        self._grids = {"age": AGES, "length": LENGTHS}

    def level_shares(self) -> Floats:
        return np.trapezoid(self._by_level["age"], AGES, axis=0)

    def density(self, variable: str, values: Floats) -> Floats:
        return np.interp(values, self._grids[variable], self._by_level[variable].sum(1))

    def level_probability(self, variable: str, values: Floats, level: int) -> Floats:
        """`level` counts from 0."""
        by_level = self._by_level[variable]
        return np.interp(values, self._grids[variable], by_level[:, level] / by_level.sum(1))

    def density_given_level(self, variable: str, values: Floats, level: int) -> Floats:
        return np.interp(values, self._grids[variable], self._by_level[variable][:, level]) / self.level_shares()[level]

    def mean(self, variable: str, covariate: str, values: Floats) -> Floats:
        known = (variable, covariate) == ("length", "age")
        return mean_length(self.year, values) if known else np.full(len(values), np.nan)

    def threshold(self, variable: str, probability: float) -> float:
        """Where the share beyond the first level reaches `probability`."""
        grid = self._grids[variable]
        return float(np.interp(probability, np.maximum.accumulate(1 - self.level_probability(variable, grid, 0)), grid))

"""A simulated survey of female Chilipepper rockfish.

The fish come from recruitment, mortality, growth and maturity curves, not from a mixture of normals. Sample sizes and
the broad features follow what DeYoreo and Kottas (2018) report of the real survey, whose records are not public.
"""

import numpy as np
import pandas as pd
import scipy  # its slow submodules load on first use

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats

SAMPLE_SIZES = {
    1993: 230, 1994: 271, 1995: 245, 1996: 260, 1997: 225, 1998: 210,
    1999: 190, 2000: 64, 2001: 150, 2002: 280, 2004: 37, 2007: 38,
}  # fmt: skip
AGES = np.geomspace(1, 30, 400)
LENGTH_VARIATION = 0.06  # coefficient of variation of length at a given age


def age_density(year: float) -> Floats:
    """Over `AGES`: survivors of each birth time that the gear catches. 1999 is a very strong year class."""
    born = year + 0.5 - AGES
    recruitment = 1 + 0.3 * np.sin((born - 1984) * 2 * np.pi / 9) + 4 * np.exp(-0.5 * ((born - 1999.5) / 0.8) ** 2)
    density = recruitment * np.exp(-0.24 * AGES) * scipy.special.expit((np.log(AGES) - np.log(3.6)) / 0.2)
    return density / np.trapezoid(density, AGES)


def mean_length(year: float, age: Floats) -> Floats:
    """Von Bertalanffy growth in millimetres, with an asymptote that drifts over the years."""
    return (500 + 10 * np.sin((year - 1993) * 2 * np.pi / 12)) * -np.expm1(-0.2 * (age + 1))


def maturity_probabilities(year: float, age: Floats, length: Floats) -> Floats:
    """Immature, pre-spawning and post-spawning, on a new last axis."""
    half_mature = 275 + 12 * np.cos((year - 1993) * 2 * np.pi / 10)
    mature = scipy.special.expit((length - half_mature) / 26 + 1.5 * np.log(age / 3))
    # Post-spawning fish peak near 350 mm in the mid-1990s; later the large fish spawn first.
    peak = 1.3 * np.exp(-0.5 * ((year - 1996) / 2) ** 2) * np.exp(-0.5 * ((length - 350) / 45) ** 2)
    spent = scipy.special.expit(-1.1 + peak + 0.9 * scipy.special.expit(year - 1999.5) * (length - 370) / 100)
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

"""A simulated trawl survey, with hauls and with ageing by length class.

Year classes differ in strength and in growth. Hauls differ in the ages that they meet, in length at age and in
maturity. Every fish caught is measured, but only one of each 2 cm in a haul is aged and staged. `raising` is the catch
of its year and length class over the fish aged in it. The true ogive is that of the catch, averaged over hauls.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its slow submodules load on first use

from torchbnp.data.examples.coverage import covered
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats

YEARS, AGES = np.arange(2011, 2021), np.arange(1, 9)
HAULS, MEAN_CATCH = 20, 500  # in each year, and in each haul
CLASS_CM = 2
LENGTH_SD, HAUL_LENGTH_SD, HAUL_MATURITY_SD = 0.11, 0.04, 1.0  # of log length, and of the log odds
STEEPNESS, AGE_EFFECT = 13.0, 1.2  # log odds for each unit of log length, and of log age


@dataclass(frozen=True)
class Stock:
    """Each is (year, age)."""

    abundance: Floats
    log_length: Floats
    log_odds: Floats  # of being mature, at that length

    @classmethod
    def drawn(cls, seed: int) -> "Stock":
        rng = np.random.default_rng([seed, 0])
        cohort = np.arange(len(YEARS))[:, None] - AGES + AGES[-1]
        strength, growth = (sd * _series(rng, cohort.max() + 1, 0.4)[cohort] for sd in (0.6, 0.04))
        log_length = np.log(48 * -np.expm1(-0.3 * (AGES + 0.7))) + growth
        log_half_mature = np.log(27) + 0.05 * _series(rng, len(YEARS), 0.7)[:, None]
        log_odds = STEEPNESS * (log_length - log_half_mature) + AGE_EFFECT * np.log((AGES + 0.5) / 2.5)
        return cls(np.exp(strength - 0.55 * AGES), log_length, log_odds)

    def ogive(self) -> Floats:
        """All the scatter about the mean log odds is normal, so one integral averages over it."""
        sd = np.sqrt(STEEPNESS**2 * (LENGTH_SD**2 + HAUL_LENGTH_SD**2) + HAUL_MATURITY_SD**2)
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        return scipy.special.expit(self.log_odds[..., None] + sd * nodes) @ weights / weights.sum()


def simulate(seed: int, hauls: int = HAULS) -> Table:
    stock, rng = Stock.drawn(seed), np.random.default_rng([seed, 1])
    year, number = np.indices((len(YEARS), hauls)).reshape(2, -1)
    met = stock.abundance[year] * np.exp(0.8 * rng.standard_normal((len(year), 1)) * np.log(AGES / 2))
    catches = rng.poisson(MEAN_CATCH * rng.gamma(3, 1 / 3, (len(year), 1)) * met / met.sum(1, keepdims=True))
    haul, age = (np.repeat(index.ravel(), catches.ravel()) for index in np.indices(catches.shape))

    deviation = HAUL_LENGTH_SD * rng.standard_normal(len(year))[haul] + LENGTH_SD * rng.standard_normal(len(haul))
    log_odds = stock.log_odds[year[haul], age] + STEEPNESS * deviation
    log_odds += HAUL_MATURITY_SD * rng.standard_normal(len(year))[haul]
    catch = pd.DataFrame({"year": YEARS[year[haul]], "haul": number[haul] + 1, "age": AGES[age]})
    catch["length"] = np.exp(stock.log_length[year[haul], age] + deviation).round(1)
    catch["maturity"] = (rng.random(len(haul)) < scipy.special.expit(log_odds)).astype(int)

    catch = catch.assign(size=catch["length"] // CLASS_CM).sample(frac=1, random_state=rng)
    catch["is_aged"] = ~catch.duplicated(["year", "haul", "size"])
    catch["raising"] = 1 / catch.groupby(["year", "size"])["is_aged"].transform("mean")
    aged = catch[catch["is_aged"]].drop(columns=["size", "is_aged"]).sort_values(["year", "haul", "length"])
    frame = aged.reset_index(drop=True)
    frame.attrs["seed"] = seed
    return Table(frame, f"simulated trawl survey (seed {seed})", simulated=True)


def add_truth(data: Table, model: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """Of the ogive. An analysis without the weights estimates another, and should be seen to miss this one."""
    if (
        "ogive" not in tables
        or (model["time"], model["response"]) != ("year", "maturity")
        or "age" not in model["covariates"]
    ):
        return {}
    ogive = tables["ogive"]
    truth = pd.DataFrame(Stock.drawn(data.frame.attrs["seed"]).ogive(), YEARS, AGES).stack()
    ogive["truth"] = truth.reindex(pd.MultiIndex.from_frame(ogive[["time", "age"]])).to_numpy()
    return {"band_coverage": float(covered(ogive[ogive["truth"].notna()], are_probabilities=True).mean())}


def _series(rng: np.random.Generator, size: int, persistence: float) -> Floats:
    """AR(1), with an sd of 1."""
    values = rng.standard_normal(size)
    for index in range(1, size):
        values[index] = persistence * values[index - 1] + np.sqrt(1 - persistence**2) * values[index]
    return values

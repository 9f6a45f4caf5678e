"""The true curves of the simulated rockfish survey, for the rows of a run's tables."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.data.columns import Floats
from torchbnp.data.rockfish import AGES, LENGTH_VARIATION, age_density, maturity_probabilities, mean_length
from torchbnp.data.table import Table

COVERED_TABLES = ("ordinal_probabilities", "density", "growth")
GRIDS = {"age": AGES, "length": np.linspace(80, 680, 301)}


def add_truth(_data: Table, model: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """The metrics say how often the bands cover the truth, within the range of each year's data."""
    covered = {}
    for name, table in tables.items() if model["kind"] == "dynamic_ordinal" else ():
        truth = true_values(name, table, model)
        if not np.isnan(truth).all():
            table["truth"] = truth
            if name in COVERED_TABLES:
                rows = table[table["in_data_range"].eq(True) & table["truth"].notna()]
                covered[name] = rows["truth"].between(rows["lower"], rows["upper"])
    if not covered:
        return {}
    each = {f"band_coverage_{name}": float(inside.mean()) for name, inside in covered.items()}
    return {"band_coverage": float(pd.concat(covered).mean())} | each


def true_values(name: str, table: pd.DataFrame, model: Mapping[str, Any]) -> Floats:
    """The truth for each row of the named table, or NaN. The model's settings say how its levels collect the codes."""
    truth = np.full(len(table), np.nan)
    types = {column: declared["type"] for column, declared in model["covariates"].items()}
    as_simulated = types.items() <= {"age": "years", "length": "continuous"}.items()
    if name not in _CURVES or (model["time"], model["response"]) != ("year", "maturity") or not as_simulated:
        return truth
    levels = model["levels"] or [1, 2, 3]
    codes = levels if isinstance(levels, dict) else {code: [code] for code in levels}
    members = {label: np.isin(["1", "2", "3"], [str(code) for code in group]) for label, group in codes.items()}
    keys = [key for key in ("time", "variable", "covariate", "level", "probability") if key in table]
    for values, rows in table.groupby(keys, sort=False).indices.items():
        key = dict(zip(keys, values, strict=True))
        variable = key.get("covariate") or key["variable"]
        variable = variable if variable in GRIDS else "age"
        curve = _CURVES[name](
            _by_level(key["time"])[variable], members[key.get("level", next(iter(members)))], variable, key
        )
        truth[rows] = np.interp(table["value"].iloc[rows], GRIDS[variable], curve) if np.ndim(curve) else curve
    return truth


@functools.cache
def _by_level(year: float) -> dict[str, Floats]:
    """Each covariate's joint density with maturity, as (grid, level), by numerical integration over the other."""
    lengths = GRIDS["length"]
    mean = mean_length(year, AGES)[:, None]
    spread = LENGTH_VARIATION * mean
    given_age = np.exp(-0.5 * ((lengths - mean) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
    joint = (age_density(year)[:, None] * given_age)[..., None] * maturity_probabilities(year, AGES[:, None], lengths)
    return {"age": np.trapezoid(joint, lengths, axis=1), "length": np.trapezoid(joint, AGES, axis=0)}


def _probability(joint: Floats, level: Floats, _variable: str, _key: Mapping[str, Any]) -> Floats:
    return joint @ level / joint.sum(1)


def _share(joint: Floats, level: Floats, variable: str, _key: Mapping[str, Any]) -> float:
    return float(np.trapezoid(joint @ level, GRIDS[variable]))


def _density_by_level(joint: Floats, level: Floats, variable: str, key: Mapping[str, Any]) -> Floats:
    return joint @ level / (_share(joint, level, variable, key) or np.nan)


def _threshold(joint: Floats, first_level: Floats, variable: str, key: Mapping[str, Any]) -> Floats:
    past_first = np.maximum.accumulate(1 - _probability(joint, first_level, variable, key))
    return np.interp(key["probability"], past_first, GRIDS[variable], right=np.nan)


_CURVES: dict[str, Callable[..., Floats | float]] = {
    "ordinal_probabilities": _probability,
    "level_shares": _share,
    "thresholds": _threshold,
    "growth": lambda _joint, _level, _variable, key: mean_length(key["time"], AGES),
    "density": lambda joint, _level, _variable, _key: joint.sum(1),
    "density_by_level": _density_by_level,
}

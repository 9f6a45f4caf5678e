"""The true curves of the simulated rockfish survey, for the rows of a run's tables."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbnp.data.examples.coverage import covered
from torchbnp.data.examples.rockfish import AGES, LENGTH_VARIATION, age_density, maturity_probabilities, mean_length
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats

COVERED_TABLES = ("ogive", "ordinal_probabilities", "density", "growth")
WHOLE_AGES = np.arange(int(AGES[0]), round(AGES[-1]))
GRIDS = {"age": AGES, "length": np.linspace(80, 680, 301)}


def add_truth(_data: Table, model: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """The metrics say how often the bands cover the truth, within the range of each year's data."""
    found = {}
    for name, table in tables.items() if model["kind"] in ("dynamic_ordinal", "maturity") else ():
        truth = true_values(name, table, model)
        if not np.isnan(truth).all():
            table["truth"] = truth
            if name in COVERED_TABLES:
                rows = table[table["in_data_range"].eq(True) & table["truth"].notna()]
                found[name] = covered(rows, are_probabilities=name in ("ogive", "ordinal_probabilities"))
    if not found:
        return {}
    each = {f"band_coverage_{name}": float(inside.mean()) for name, inside in found.items()}
    return {"band_coverage": float(pd.concat(found).mean())} | each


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
        key = dict(zip(keys, values if len(keys) > 1 else [values], strict=True))
        variable = key.get("covariate") or key.get("variable", "age")
        variable = variable if variable in GRIDS else "age"
        as_recorded = variable == "age" and (name in ("ogive", "thresholds") or "recorded_age" in table)
        joint = _joint(key["time"], variable, as_recorded)
        level = members[key.get("level", next(iter(members)))]
        curve = _CURVES[name](joint, level, key)
        if np.ndim(curve):
            places = table["age"] + 0.5 if name == "ogive" else table["value"]
            curve = np.interp(places.iloc[rows], joint.grid, curve)
        truth[rows] = curve
    return truth


class _Joint(NamedTuple):
    """A covariate's joint density with maturity, and the mean length, over a grid."""

    grid: Floats
    density: Floats  # (grid, level)
    length: Floats
    shares: Floats  # (level,)


@functools.cache
def _joint(year: float, variable: str, as_recorded: bool) -> _Joint:
    """By numerical integration over the other covariate, and for recorded ages, over each year of age."""
    if as_recorded:
        exact = _joint(year, variable, False)
        density = _over_each_year(exact.density)
        length = _over_each_year(exact.density * exact.length[:, None]).sum(1) / density.sum(1)
        return _Joint(WHOLE_AGES + 0.5, density, length, exact.shares)
    lengths = GRIDS["length"]
    mean = mean_length(year, AGES)[:, None]
    spread = LENGTH_VARIATION * mean
    given_age = np.exp(-0.5 * ((lengths - mean) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
    joint = (age_density(year)[:, None] * given_age)[..., None] * maturity_probabilities(year, AGES[:, None], lengths)
    density = np.trapezoid(joint, lengths, axis=1) if variable == "age" else np.trapezoid(joint, AGES, axis=0)
    grid = GRIDS[variable]
    return _Joint(grid, density, mean[:, 0] if variable == "age" else lengths, np.trapezoid(density, grid, axis=0))


def _over_each_year(values: Floats) -> Floats:
    """From (age, level) to the integral over each whole age."""
    totals = np.cumsum(np.diff(AGES)[:, None] * (values[1:] + values[:-1]) / 2, 0)
    ends = [np.interp(np.r_[WHOLE_AGES, AGES[-1]], AGES, np.r_[0, each]) for each in totals.T]
    return np.diff(ends).T


def _probability(joint: _Joint, level: Floats, _key: Mapping[str, Any]) -> Floats:
    return joint.density @ level / joint.density.sum(1)


def _threshold(joint: _Joint, first_level: Floats, key: Mapping[str, Any]) -> Floats:
    past_first = np.maximum.accumulate(1 - _probability(joint, first_level, key))
    return np.interp(key["probability"], past_first, joint.grid, right=np.nan)


_CURVES: dict[str, Callable[..., Floats | float]] = {
    "ogive": lambda joint, first_level, key: _probability(joint, ~first_level, key),
    "ordinal_probabilities": _probability,
    "level_shares": lambda joint, level, _key: float(joint.shares @ level),
    "thresholds": _threshold,
    "growth": lambda joint, _level, _key: joint.length,
    "density": lambda joint, _level, _key: joint.density.sum(1),
    "density_by_level": lambda joint, level, _key: joint.density @ level / (joint.shares @ level or np.nan),
}

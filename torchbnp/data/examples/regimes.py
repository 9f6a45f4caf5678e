"""A simulated series that switches between two non-linear regressions. No mixture of normals generated it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats

PERIODS = 300
STAY = np.array([0.9, 0.93])
NAMES = ["low", "high"]


def mean_response(regime: Any, x: Floats) -> Floats:
    """A wave and a bowl, which nearly meet in the middle."""
    return np.where(regime == 0, np.sin(1.6 * x), 1.0 + 0.45 * (x - 0.3) ** 2)


def simulate(seed: int, periods: int = PERIODS) -> Table:
    """Errors are skewed in the low regime. `signal` is an external covariate, and a few values are missing."""
    rng, regime = np.random.default_rng(seed), np.zeros(periods, int)
    for period, uniform in enumerate(rng.random(periods)[1:], 1):
        regime[period] = regime[period - 1] ^ (uniform > STAY[regime[period - 1]])
    x = rng.uniform(-2, 2, periods)
    error = np.where(regime == 0, rng.gamma(3, 0.2, periods) - 0.6, rng.normal(0, 0.35, periods))
    y = np.where(rng.random(periods) < 0.02, np.nan, mean_response(regime, x) + error)
    columns = {"time": np.arange(1, periods + 1), "x": x, "y": y, "signal": rng.normal(regime - 0.5, 1)}
    frame = pd.DataFrame(columns).assign(regime=np.array(NAMES)[regime])
    return Table(frame, f"simulated regimes (seed {seed})", simulated=True)


def add_truth(data: Table, model: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """`regime_accuracy` is the share of periods whose most probable regime is the true one."""
    if (model.get("response"), model.get("time"), list(model.get("regimes", []))) != ("y", "time", NAMES):
        return {}
    if (curves := tables.get("conditional_mean")) is not None:
        truth = mean_response(curves["regime"].map(NAMES.index), curves["value"].to_numpy())
        curves["truth"] = np.where(curves["covariate"] == "x", truth, np.nan)
    if (moves := tables.get("transitions")) is not None:
        moves["truth"] = [STAY[0], 1 - STAY[0], 1 - STAY[1], STAY[1]]
        tables["durations"]["truth"] = 1 / (1 - STAY)
    regimes = tables["regimes"]
    regimes["truth"] = (regimes["time"].map(data.frame.set_index("time")["regime"]) == regimes["regime"]).astype(int)
    return {"regime_accuracy": float(regimes.loc[regimes.groupby("time")["probability"].idxmax(), "truth"].mean())}

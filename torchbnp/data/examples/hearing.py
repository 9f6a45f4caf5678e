"""Simulated otoacoustic emissions of 38 healthy children, with the design of Bao (2016), Table 3.1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats

FREQUENCIES = np.array([1453, 1734, 2063, 2531, 3000, 3563, 4219, 5016, 6000, 7031, 8391, 10031])
MIDDLE = np.log(FREQUENCIES[[0, -1]]).mean()
VISITS = np.repeat(np.arange(2, 10), [2, 5, 7, 9, 7, 4, 3, 1])
NUGGET, FRESH = 0.1, 20_000

TERMS = ("Intercept", "age", "sex[T.male]")
# Each parameter's coefficients of the terms, and then its sd between children.
PARAMETERS = {
    "log_variance": (3.0, 0.005, 0.25, 0.4),
    "log_time_rate": (-0.2, 0.0, 0.0, 0.5),
    "log_side_rate": (-0.3, 0.0, 0.0, 0.5),
    "level": (0.0, -0.05, -1.0, 3.5),
    "slope": (0.0, 0.04, 0.0, 3.0),
}
CORRELATIONS = {(0, 3): -0.3, (3, 4): 0.2}
ROLES = {"response": "level_db", "subject": "subject", "position": "frequency_hz", "position_scale": "log"}


def simulate(seed: int) -> Table:
    rng = np.random.default_rng(seed)
    ages = np.concatenate([1 + 119 * rng.beta(1, 1.6, 25), 4 + 69 * rng.beta(1, 2.5, 13)]).round()
    children = pd.DataFrame({"age": ages, "sex": np.repeat(["female", "male"], [25, 13])})
    own, frames = draw_parameters(children, rng), []
    for child, visits in enumerate(rng.permutation(VISITS)):
        months = np.clip(rng.normal(6.5, 2.3), 0.9, 12.2) * np.sort([0, *rng.random(visits - 2), 1])
        month, ear = np.repeat(months.round(2), 2), np.tile([0, 1], visits)
        variance, time_rate, side_rate = np.exp(own[child, :3])
        process = np.exp(-time_rate * np.subtract.outer(month, month) ** 2 - side_rate * np.not_equal.outer(ear, ear))
        factor = np.linalg.cholesky(variance * ((1 - NUGGET) * process + NUGGET * np.eye(len(ear))))
        levels = expected(own[child], FREQUENCIES) + factor @ rng.normal(size=(len(ear), len(FREQUENCIES)))
        # Ears go untested, the last child has only one, and values are lost most often at the curve's ends.
        tested = ((rng.random(len(ear)) > 0.05) | (month == 0)) & ((child < len(VISITS) - 1) | (ear == 0))
        occasion, place = np.nonzero(
            tested[:, None] & (rng.random(levels.shape) > 0.02 + 0.12 * np.linspace(-1, 1, 12) ** 2)
        )
        visit = {"month": month[occasion], "ear": np.array(["left", "right"])[ear[occasion]]}
        values = {"frequency_hz": FREQUENCIES[place], "level_db": levels[occasion, place].round(2)}
        frames.append(pd.DataFrame({"subject": child + 1, **children.iloc[child], **visit, **values}))
    return Table(pd.concat(frames, ignore_index=True), f"simulated hearing tests (seed {seed})", simulated=True)


def draw_parameters(children: pd.DataFrame, rng: np.random.Generator) -> Floats:
    correlation, spreads = np.eye(len(PARAMETERS)), np.array(list(PARAMETERS.values()))[:, -1]
    for pair, value in CORRELATIONS.items():
        correlation[pair] = correlation[pair[::-1]] = value
    return (
        _means(children) + rng.normal(size=(len(children), len(spreads))) @ np.linalg.cholesky(correlation).T * spreads
    )


def expected(own: Floats, frequencies: Any) -> Floats:
    """The curves of children with these parameters. The shared part falls, rises and falls again."""
    position = np.log(frequencies) - MIDDLE
    return 8 - 5 * position + 5 * np.sin(3.8 * position) + own[..., 3:4] + own[..., 4:] * position


def add_truth(data: Table, model: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """The coverages are of fresh curves of children with the fitted ones' ages and sexes."""
    if any(model.get(role) != value for role, value in ROLES.items()):
        return {}
    children, curve = data.frame.groupby("subject")[["age", "sex"]].first(), tables["population_curve"]
    for name, rows in curve.groupby("group"):
        kind = children if name == "all" else rows.reindex(columns=["age", "sex"]).dropna()
        if len(kind):
            curve.loc[rows.index, "truth"] = expected(_means(kind).mean(0), rows["position"].to_numpy())
    if "reference_band" not in tables:
        return {}
    rng = np.random.default_rng(0)
    own = draw_parameters(children.sample(FRESH, replace=True, random_state=rng), rng)
    noise = np.exp(own[:, :1] / 2) * rng.normal(size=(FRESH, len(FREQUENCIES)))
    metrics = {
        "band_coverage": _inside(expected(own, FREQUENCIES) + noise, tables["reference_band"].query("group == 'all'"))
    }
    if "difference_band" in tables and model.get("time") == "month":
        shares = [
            _inside(noise * np.sqrt(2 - 2 * (1 - NUGGET) * np.exp(-np.exp(own[:, 1:2]) * time**2)), band)
            for time, band in tables["difference_band"].groupby("follow_up")
        ]
        metrics["difference_band_coverage"] = float(np.mean(shares))
    if (model["errors"], model["time"], model["side"], model["formula"].replace(" ", "")) == (
        "process",
        "month",
        "ear",
        "age+sex",
    ):
        truth = {f"sd[{name}]": values[-1] for name, values in PARAMETERS.items()} | {"nugget": NUGGET}
        truth |= {
            f"coefficient[{name}, {term}]": values[j]
            for name, values in PARAMETERS.items()
            for j, term in enumerate(TERMS)
        }
        tables["estimates"]["truth"] = tables["estimates"]["parameter"].map(truth)
        known = tables["estimates"].dropna(subset="truth")
        metrics["parameter_coverage"] = known["truth"].between(known["lower"], known["upper"]).mean()
    return metrics


def _means(children: pd.DataFrame) -> Floats:
    terms = np.column_stack([np.ones(len(children)), children["age"].astype(float), children["sex"] == "male"])
    return terms @ np.array(list(PARAMETERS.values()))[:, :-1].T


def _inside(curves: Floats, band: pd.DataFrame) -> float:
    return float(((curves >= band["lower"].to_numpy()) & (curves <= band["upper"].to_numpy())).all(1).mean())

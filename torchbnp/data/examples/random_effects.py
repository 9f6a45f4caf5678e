"""The simulated designs of Bao (2016), Section 4.3: random intercepts and slopes from two narrow clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its slow submodules load on first use

from torchbnp.data.reading.table import Table

COEFFICIENTS = {"Intercept": -2.5, "time": 1.8}
ERROR_SD, CLUSTER_SD, CORRELATIONS = 0.01, 0.1, (-0.5, 0.5)
TIMES = (np.arange(5) - 2.5) / 5
FIRST_WEIGHT = {"unequal": 0.7, "equal": 0.5}  # each design's response has this name


def clusters(design: str) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Weights, means and covariances."""
    weight = FIRST_WEIGHT[design]
    return [
        (share, np.array([centre, -centre]), CLUSTER_SD**2 * np.array([[1, rho], [rho, 1]]))
        for share, centre, rho in zip((weight, 1 - weight), (1 - weight, -weight), CORRELATIONS, strict=True)
    ]


def simulate(seed: int, subjects: int = 200) -> Table:
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"subject": np.repeat(np.arange(1, subjects + 1), len(TIMES)), "time": np.tile(TIMES, subjects)}
    )
    for design, weight in FIRST_WEIGHT.items():
        first, second = (
            rng.multivariate_normal(mean, covariance, subjects) for _, mean, covariance in clusters(design)
        )
        lines = np.where(rng.random((subjects, 1)) < weight, first, second) + list(COEFFICIENTS.values())
        frame[design] = rng.normal(lines[:, :1] + lines[:, 1:] * TIMES, ERROR_SD).ravel()
    return Table(frame, f"simulated random effects (seed {seed})", simulated=True)


def add_truth(data: Table, model: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """`density_distance` is the total variation distance between the true and the fitted effects' joint densities."""
    design, terms = str(model.get("response")), list(COEFFICIENTS)
    if design not in FIRST_WEIGHT or (model.get("fixed"), model.get("random")) != ("time", "time"):
        return {}
    tables["fixed_effects"]["truth"] = tables["fixed_effects"]["term"].map(COEFFICIENTS)
    if "density" not in tables:
        return {}
    curves, surface, parts = tables["density"], tables["joint_density"], clusters(design)
    curves["truth"] = scipy.stats.norm.pdf(curves["value"], 0, ERROR_SD)
    for j, term in enumerate(terms):
        values = curves.loc[curves["variable"] == term, "value"]
        curves.loc[values.index, "truth"] = sum(
            w * scipy.stats.norm.pdf(values, mean[j], CLUSTER_SD) for w, mean, _ in parts
        )
    points = surface[["value", "other_value"]]
    surface["truth"] = sum(weight * scipy.stats.multivariate_normal(*law).pdf(points) for weight, *law in parts)
    return {"density_distance": (surface["mean"] - surface["truth"]).abs().sum() / (2 * surface["truth"].sum())}

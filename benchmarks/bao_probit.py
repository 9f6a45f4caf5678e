"""The three simulation designs of Bao (2016), Section 2.5: LPML and MED of the true, parametric and mixture probits.

MED is the largest, over the 16 cells, of the mean over x of the error in the cell's probability. The thesis leaves out
the variances of its first two designs, so those are set to match its standard errors.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import torchbnp
from benchmarks.timing import run_benchmark

EDGES = np.array([-np.inf, 0, 0.5, 1, np.inf])
COVARIATE_SD = {"normal": 2, "mixture": 1, "varying_correlation": 2}
THESIS_PRIORS = {"intercept": 0.5, "coefficient_sd": 1, "variance": 0.04}
MODELS: dict[str, dict[str, Any]] = {
    "parametric": {},
    "mixture": {"weights": {"concentration": 1}, "truncation": 10, "truncation_method": "stick_breaking"},
}
QUANTILES = (np.arange(40) + 0.5) / 40


def components(design: str, x: float) -> list[tuple[float, list[float], np.ndarray]]:
    """Weights, means and covariances."""
    parts = {
        "normal": [(1.0, [0.5 + 0.2 * x, 0.3 - 0.1 * x], 0.5, -0.5)],
        "mixture": [
            (0.8, [0.8 + 0.2 * x, 0.7 + 0.6 * x], 0.1, 0.5),
            (0.2, [-0.3 - 0.3 * x, -0.3 + 0.5 * x], 0.1, -0.5),
        ],
        "varying_correlation": [(1.0, [0.5, 0.5], 0.5, -np.tanh(x / 2))],
    }
    return [(weight, mean, sd**2 * np.array([[1, rho], [rho, 1]])) for weight, mean, sd, rho in parts[design]]


def true_cells(design: str, x: float) -> np.ndarray:
    corners = np.stack(np.meshgrid(EDGES, EDGES, indexing="ij"), -1).clip(-99, 99)
    below = sum(weight * stats.multivariate_normal(*law).cdf(corners) for weight, *law in components(design, x))
    return np.diff(np.diff(below, axis=0), axis=1).ravel()


def simulate(design: str, rows: int, seed: int) -> pd.DataFrame:
    rng, records = np.random.default_rng(seed), []
    for x in rng.normal(0, COVARIATE_SD[design], rows):
        parts = components(design, x)
        _, mean, covariance = parts[rng.choice(len(parts), p=[part[0] for part in parts])]
        records.append([x, *np.digitize(rng.multivariate_normal(mean, covariance), EDGES)])
    return pd.DataFrame(records, columns=["x", "first", "second"])


def true_log_likelihood(design: str, frame: pd.DataFrame) -> float:
    """The true model has no free parameters, so this is its LPML."""
    cells = 4 * (frame["first"] - 1) + frame["second"] - 1
    return sum(np.log(true_cells(design, x)[cell]) for x, cell in zip(frame["x"], cells, strict=True))


def measure(rows: list[int], runs: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")  # each fit's R-hat is among the results
    outcomes, results = {name: {"levels": [1, 2, 3, 4]} for name in ("first", "second")}, []
    for design, sd in COVARIATE_SD.items():
        grid = pd.DataFrame({"x": stats.norm.ppf(QUANTILES, 0, sd)})
        truth = np.stack([true_cells(design, x) for x in grid["x"]])
        for size, seed, name in ((size, seed, name) for size in rows for seed in range(runs) for name in MODELS):
            model = torchbnp.ProbitRegression(outcomes=outcomes, formula="x", priors=THESIS_PRIORS, **MODELS[name])
            frame = simulate(design, size, seed)
            fit: Any = model.fit(frame, progress=False)
            cells = fit.cell_probabilities(grid)
            med = np.abs(cells["mean"].to_numpy().reshape(truth.shape) - truth).mean(0).max()
            scores = {"lpml": fit.criteria()["lpml"], "med": med, "rhat": cells["rhat"].max()}
            scores |= {"true_lpml": true_log_likelihood(design, frame), "converged": fit.summary().converged}
            results.append({"design": design, "rows": size, "seed": seed, "model": name, **scores})
            print(results[-1], flush=True)
    med = pd.DataFrame(results).pivot_table("med", "design", "model")
    ratios = (med["parametric"] / med["mixture"]).add_prefix("med_parametric_vs_mixture_").to_dict()
    return {"ratios": ratios, "fits": results, "data": "simulated"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 1000, 2000])
    parser.add_argument("--runs", type=int, default=5, help="data sets of each design and size")
    run_benchmark(measure, parser)

"""How often `Regression`'s 90% intervals cover the true average effects, over simulated data sets of each family.

Each set has 30 groups of 8 rows, a number and a treatment. The truth is for the population of groups, with the
covariates of the set's own rows. Every fit has the default settings.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

import torchbnp
from benchmarks.timing import run_benchmark
from torchbnp.data.structures.columns import Floats

GROUPS, ROWS = 30, 8
INTERCEPT, SLOPE, TREATMENT, GROUP_SD = 0.3, 0.4, -0.5, 0.6
CUTOFFS, SIZE = np.array([-1.0, 0.3, 1.5]), 2.0

MEANS: dict[str, Callable[[Floats], Floats]] = {
    "gaussian": lambda link: link,
    "binomial": expit,
    "poisson": np.exp,
    "negative_binomial": np.exp,
    "ordinal": lambda link: 1 + expit(link[..., None] - CUTOFFS).sum(-1),
}


def responses(family: str, link: Floats, rng: np.random.Generator) -> Any:
    if family == "gaussian":
        return link + rng.normal(size=len(link))
    if family in ("binomial", "ordinal"):
        return np.digitize(link + rng.logistic(size=len(link)), CUTOFFS if family == "ordinal" else [0])
    return rng.poisson(np.exp(link) * (1 if family == "poisson" else rng.gamma(SIZE, 1 / SIZE, len(link))))


def true_mean(family: str, x: Floats, treated: Any) -> float:
    nodes, weights = hermegauss(40)
    link = (INTERCEPT + SLOPE * x + TREATMENT * treated)[:, None] + GROUP_SD * nodes
    return float((MEANS[family](link) @ weights).mean() / weights.sum())


def trial(family: str, seed: int) -> dict[str, Any]:
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(GROUPS), ROWS)
    x, treated = rng.normal(size=len(group)), rng.integers(0, 2, len(group))
    link = INTERCEPT + SLOPE * x + TREATMENT * treated + rng.normal(0, GROUP_SD, GROUPS)[group]
    frame = pd.DataFrame({"y": responses(family, link, rng), "x": x, "treated": treated, "group": group})
    fit = torchbnp.Regression(formula="y ~ x + treated + (1 | group)", family=family).fit(frame, progress=False)
    truths = {
        "x": (true_mean(family, x + 1e-4, treated) - true_mean(family, x - 1e-4, treated)) / 2e-4,
        "treated": true_mean(family, x, 1) - true_mean(family, x, 0),
    }
    bands = fit.average_effects().set_index("covariate")
    covered = {name: bands["lower"][name] <= truth <= bands["upper"][name] for name, truth in truths.items()}
    return covered | {"converged": fit.run["stopped_by"] == "converged"}


def measure(sets: int, families: list[str]) -> dict[str, Any]:
    warnings.simplefilter("ignore", UserWarning)
    shares = {family: pd.DataFrame([trial(family, seed) for seed in range(sets)]).mean() for family in families}
    ratios = {f"coverage_{family}_{name}": each[name] for family, each in shares.items() for name in ("x", "treated")}
    converged = {family: each["converged"] for family, each in shares.items()}
    return {"ratios": ratios, "converged": converged, "sets": sets, "data": "simulated"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--families", nargs="+", choices=MEANS, default=list(MEANS))
    run_benchmark(measure, parser)

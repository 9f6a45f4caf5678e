"""How often the 90% bands cover the true curves, over simulated rockfish surveys."""

import argparse
from typing import Any

import pandas as pd
import torch

from benchmarks.timing import ROOT, run_benchmark
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import add_truth, load_table
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly
from torchbnp.modelling.problem import bind
from torchbnp.reporting.results import Results

EXPERIMENT = ROOT / "experiments" / "rockfish.yaml"
SURVEYS = 10
SATURATED = 0.999  # above this share, a band misses by less than any report prints


def coverage(seed: int, sampler: Sampler) -> dict[str, float]:
    """The share of values covered within each year's range of data, and by table within its central 90%."""
    experiment, device = load_experiment(EXPERIMENT, assignments=[f"data.seed={seed}"]), torch.device("cpu")
    table = load_table(experiment)
    fit: Any = fit_quietly(bind(experiment.model, table), sampler, experiment.seed, device)
    curves = {
        "ogive": [fit.ogive()],
        "ordinal_probabilities": [fit.ordinal_probabilities(name) for name in ("age", "length")],
        "density": [fit.density(name) for name in ("age", "length")],
        "growth": [fit.conditional_mean("length", "age")],
    }
    results = Results({name: pd.concat(parts, ignore_index=True) for name, parts in curves.items()})
    add_truth(experiment, results)
    ogive = results.tables["ogive"]
    rising = ogive[ogive["in_data_range"] & (ogive["truth"] < SATURATED)]
    results.metrics["rising_coverage_ogive"] = rising["truth"].between(rising["lower"], rising["upper"]).mean()
    results.tables["ogive"] = ogive.assign(covariate="age", value=ogive["age"] + 0.5)

    fish = table.frame.assign(age=table.frame["age"] + 0.5).melt("year", ["age", "length"])
    limits = fish.groupby(["year", "variable"])["value"].quantile([0.05, 0.95]).unstack()
    for name, rows in results.tables.items():
        rows = rows.join(limits, ["time", "covariate" if "covariate" in rows else "variable"])
        rows = rows[rows["value"].between(rows[0.05], rows[0.95])]
        results.metrics[f"central_coverage_{name}"] = rows["truth"].between(rows["lower"], rows["upper"]).mean()
    return results.metrics


def measure() -> dict[str, Any]:
    """With each run stopping itself."""
    shares = pd.DataFrame([coverage(seed, Sampler()) for seed in range(1, SURVEYS + 1)])
    return {"ratios": shares.mean().to_dict(), "by_survey": shares.to_dict("list"), "data": "simulated"}


if __name__ == "__main__":
    run_benchmark(measure, argparse.ArgumentParser(description=__doc__))

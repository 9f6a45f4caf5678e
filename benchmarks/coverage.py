"""How often the 90% bands cover the true curves, over simulated rockfish surveys."""

import argparse
from typing import Any

import pandas as pd
import torch

from benchmarks.timing import ROOT, run_benchmark
from torchbnp.data.rockfish_truth import COVERED_TABLES
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import add_truth, load_table
from torchbnp.inference.settings import Sampler
from torchbnp.models.fit import Results

EXPERIMENT = ROOT / "experiments" / "rockfish.yaml"
SURVEYS = 10


def coverage(seed: int, sampler: Sampler) -> dict[str, float]:
    """The share of values covered within each year's range of data, and by table within its central 90%."""
    experiment, device = load_experiment(EXPERIMENT, assignments=[f"data.seed={seed}"]), torch.device("cpu")
    table = load_table(experiment)
    fit: Any = experiment.model._bind(table).run(sampler, experiment.seed, device)
    curves = [pd.concat(map(method, ("age", "length"))) for method in (fit.ordinal_probabilities, fit.density)]
    curves.append(fit.conditional_mean("length", "age"))
    results = Results({name: each.reset_index() for name, each in zip(COVERED_TABLES, curves, strict=True)})
    add_truth(experiment, results)

    fish = table.frame.assign(age=table.frame["age"] + 0.5).melt("year", ["age", "length"])
    limits = fish.groupby(["year", "variable"])["value"].quantile([0.05, 0.95]).unstack()
    for name, rows in results.tables.items():
        rows = rows.join(limits, ["time", "covariate" if "covariate" in rows else "variable"])
        rows = rows[rows["value"].between(rows[0.05], rows[0.95])]
        results.metrics[f"central_coverage_{name}"] = rows["truth"].between(rows["lower"], rows["upper"]).mean()
    return results.metrics


def measure() -> dict[str, Any]:
    sampler = Sampler(chains=4, warmup=60, draws=200, thin=1)
    shares = pd.DataFrame([coverage(seed, sampler) for seed in range(1, SURVEYS + 1)])
    return {"ratios": shares.mean().to_dict(), "by_survey": shares["band_coverage"].tolist(), "data": "simulated"}


if __name__ == "__main__":
    run_benchmark(measure, argparse.ArgumentParser(description=__doc__))

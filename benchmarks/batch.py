"""What hundreds of chains save: each one's sweeps to a converged `grouped_mixture`, over those of 4 chains."""

import argparse
import warnings
from typing import Any

import numpy as np

from benchmarks.timing import ROOT, add_device, run_benchmark
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table

FEW, MANY = 4, 256
AGREEMENT = 4.0  # Monte Carlo errors


def measure(experiment: str, device: Any) -> dict[str, Any]:
    """The ratio is given only if both runs converged and their estimates agree."""
    settings = load_experiment(ROOT / "experiments" / f"{experiment}.yaml")
    frame, runs, estimates = load_table(settings).frame, {}, []
    for chains in (FEW, MANY):
        with warnings.catch_warnings(action="ignore"):
            fit = settings.model.fit(frame, chains=chains, seed=settings.seed, device=str(device), progress=False)
        sweeps = (fit.run["warmup"] + fit.run["draws"]) * fit.run["thin"]
        runs[chains] = {
            "sweeps": sweeps,
            "draws": chains * fit.run["draws"],
            "converged": bool(fit.summary().converged),
        }
        estimates.append(fit.estimates())
    few, many = estimates
    gap = float(((few["mean"] - many["mean"]).abs() / np.hypot(few["mcse"], many["mcse"])).max())
    is_sound = gap < AGREEMENT and all(run["converged"] for run in runs.values())
    ratios = {f"sweeps_{MANY}_vs_{FEW}": runs[MANY]["sweeps"] / runs[FEW]["sweeps"]} if is_sound else {}
    return {"ratios": ratios, "runs": runs, "largest_gap": gap}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiment", default="grouped_mixture")
    run_benchmark(measure, add_device(parser))

"""Effective samples of the cluster count per second with the split-merge move, over those without, on one thread."""

import argparse
import time
from typing import Any

import torch

from benchmarks.timing import ROOT, run_benchmark
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly
from torchbnp.modelling.problem import bind

CHAINS = {"galaxy": 100, "galaxy_pitman_yor": 100, "lakes": 16}


def ess_per_second(name: str, split_merge: bool) -> float:
    path = ROOT / "experiments" / f"{name}.yaml"
    experiment = load_experiment(path, assignments=[f"model.split_merge={split_merge}"])
    problem, device = bind(experiment.model, load_table(experiment)), torch.device("cpu")
    fit_quietly(problem, Sampler(warmup=0, draws=1), 0, device)  # loads the kernels
    started = time.process_time()
    fit = fit_quietly(problem, Sampler(chains=CHAINS[name], warmup=30, draws=90, thin=10), 0, device)
    return fit.estimates().set_index("parameter")["ess"]["clusters"] / (time.process_time() - started)


def measure() -> dict[str, Any]:
    torch.set_num_threads(1)
    return {"ratios": {name: ess_per_second(name, True) / ess_per_second(name, False) for name in CHAINS}}


if __name__ == "__main__":
    run_benchmark(measure, argparse.ArgumentParser(description=__doc__))

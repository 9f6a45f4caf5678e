"""The SIMULATED rockfish analysis: against the paper's own updates, and with and without the runner."""

import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from benchmarks.paper_updates import PaperKernel
from benchmarks.timing import ROOT
from torchbnp.base.state import to_device
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.runner import run_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.chains import Chains
from torchbnp.inference.sampling import Sampling
from torchbnp.inference.settings import Length
from torchbnp.modelling.fitting import fit_of
from torchbnp.modelling.problem import bind
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.runtime.threads import own_threads
from torchbnp.posterior.bands import Convergence

LENGTH = Length(warmup=30, draws=500, thin=8)
EXPERIMENT = load_experiment(
    ROOT / "experiments" / "rockfish.yaml", assignments=["holdout=null", "maturity_model=false"]
)
EXPERIMENT = EXPERIMENT.with_lengths(LENGTH._asdict())


def measure(device: torch.device) -> dict[str, Any]:
    """The paper's sampler gets as long as ours. It has not converged by then, so its ESS is if anything too high."""
    problem: Any = bind(EXPERIMENT.model, load_table(EXPERIMENT))
    kernel, sampler = to_device(problem.kernel(), device), EXPERIMENT.sampler
    paper = PaperKernel(kernel.prior, kernel.rows)
    _seconds_per_sweep(kernel, device)  # compiles
    ours = _judge(problem, Sampling(kernel, sampler, EXPERIMENT.seed, device))
    with use_kernels("reference"):
        thin = max(1, round(ours["seconds"] / _seconds_per_sweep(paper, device) / (LENGTH.warmup + LENGTH.draws)))
        theirs = _judge(problem, Sampling(paper, sampler.model_copy(update={"thin": thin}), EXPERIMENT.seed, device))
    with tempfile.TemporaryDirectory() as folder:
        summary: Any = run_experiment(EXPERIMENT, RunFolder(Path(folder)), str(device), resume=False)
    ratios = {
        "rockfish_ess_vs_paper": (ours["min_ess"] / ours["seconds"]) / (theirs["min_ess"] / theirs["seconds"]),
        "runner_overhead": summary["run"]["sampling_seconds"] / ours["seconds"],
    }
    return {
        "ratios": ratios,
        "rockfish": {"torchbnp": ours, "paper": theirs, "whole_run_seconds": summary["run"]["seconds"]},
    }


def _seconds_per_sweep(kernel: Any, device: torch.device) -> float:
    chains, started = Chains(kernel, EXPERIMENT.sampler, 0, device), time.perf_counter()
    for _ in range(5):
        chains.step()
    return (time.perf_counter() - started) / (5 * LENGTH.thin)


def _judge(problem: Any, sampling: Sampling) -> dict[str, Any]:
    started = time.perf_counter()
    with own_threads():
        while not sampling.chains.finished:
            sampling.chains.step()
    seconds, fit = time.perf_counter() - started, fit_of(problem, sampling)
    curves = [method(name) for method in (fit.ordinal_probabilities, fit.density) for name in ("age", "length")]
    table = pd.concat([*curves, fit.conditional_mean("length", "age")], ignore_index=True)
    return {"seconds": seconds, **vars(Convergence.of({"curves": table}))}

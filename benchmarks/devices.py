"""Effective samples per second with the GPU's kernels over the CPU's, at default settings.

Without a card, `--device cpu` runs those kernels on the host. That checks the answers, and not a GPU's speed.
"""

import argparse
import json
import math
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from benchmarks.launches import EXPERIMENTS
from benchmarks.timing import ROOT, run_benchmark
from torchbnp import run

CHOSEN = ["rockfish", "galaxy", "lakes", "regimes", "drinking", "nile"]
ALONE = ["holdout=null", "alternatives=null", "figures=false"]
COMPILING = ["sampler.warmup=2", "sampler.draws=8", "sampler.thin=1", "sampler.adaptive=false"]


def summary_of(name: str, device: str, settings: list[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out, redirect_stdout(sys.stderr):
        options = ["--out", out, "--device", device, *(f"--set={setting}" for setting in ALONE + settings)]
        if status := run.main([str(ROOT / "experiments" / f"{name}.yaml"), *options]):
            sys.exit(status)
        return json.loads((Path(out) / "summary.json").read_text())


def largest_z(first: dict[str, Any], second: dict[str, Any]) -> float:
    """Between two runs' estimates, in Monte Carlo errors."""
    pairs = [(own, second["estimates"][name]) for name, own in first["estimates"].items() if own["mcse"]]
    return max(abs(own["mean"] - other["mean"]) / math.hypot(own["mcse"], other["mcse"]) for own, other in pairs)


def measure(device: str, only: list[str]) -> dict[str, Any]:
    ratios: dict[str, float] = {}
    results = {}
    for name in only:
        runs, rates = [], []
        for own_device, kernels in (("cpu", "kernels=auto"), (device, "kernels=gpu")):
            summary_of(name, own_device, [kernels, *COMPILING])
            runs.append(summary := summary_of(name, own_device, [kernels]))
            ess = min(estimate["ess"] for estimate in summary["estimates"].values() if estimate["ess"])
            rates.append(ess / summary["run"]["sampling_seconds"])
        ratios |= {f"{name}_ess_vs_cpu": rates[1] / rates[0], f"{name}_largest_z": largest_z(*runs)}
        results[name] = [
            {"ess_per_second": rate, "converged": each["convergence"]["converged"], "warnings": each["warnings"]}
            | each["run"]
            for each, rate in zip(runs, rates, strict=True)
        ]
    return {"ratios": ratios, "results": results}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", metavar="cuda|cuda:N|cpu")
    parser.add_argument("--only", nargs="+", default=CHOSEN, choices=EXPERIMENTS, metavar="EXPERIMENT")
    run_benchmark(measure, parser)

"""Experiments at their own settings, against an earlier release on this machine: python -m benchmarks.release

NAME_time is the CPU time from the data to a converged fit, on one thread and with the kernels compiled, over the
release's. It is given only if both converged and their estimates agree. A default prior that has been
corrected since the release is put back.
"""

import argparse
import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.timing import ROOT, run_benchmark

RELEASE = "81ff66b976e20f4b09421e802df672d9c562c5d5"
EXPERIMENTS = [
    "grouped_mixture", "mixed_types", "finite_mixture", "dependent_weights", "nested_mixed", "ordinal_mixed",
    "cholesterol", "drinking", "hearing", "nile", "regimes",
]  # fmt: skip
AGREEMENT = 4.0  # Monte Carlo errors

# Run in each tree, so it uses only what both have.
FITTING = """
import json, sys, time, warnings
from pathlib import Path
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table

warnings.simplefilter("ignore")
experiment = load_experiment(Path(sys.argv[1]))
model, frame = experiment.model, load_table(experiment).frame
model = model.model_copy(update=getattr(model, "before_correction", {}))  # so that both sides have one posterior
settings = {"seed": experiment.seed, "device": "cpu", "progress": False}
settings |= {"chains": experiment.sampler.chains} if experiment.sampler.has_chains else {}
model.fit(frame, warmup=2, draws=8, thin=1, **settings).summary()
started = time.process_time()
fit = model.fit(frame, **settings)
seconds = time.process_time() - started
estimates = fit.estimates().set_index("parameter")[["mean", "mcse"]].to_dict("index")
print(json.dumps({"seconds": seconds, "converged": bool(fit.summary().converged), "estimates": estimates}))
"""


def fit_in(tree: Path, name: str) -> dict[str, Any]:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(tree)}
    command = [sys.executable, "-c", FITTING, f"experiments/{name}.yaml"]
    done = subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def largest_gap(before: dict[str, Any], now: dict[str, Any]) -> float:
    """Between the estimates that vary, in Monte Carlo errors."""
    pairs = [(before[name], now[name]) for name in before.keys() & now.keys() if before[name]["mcse"] > 0]
    return max(abs(old["mean"] - new["mean"]) / math.hypot(old["mcse"], new["mcse"]) for old, new in pairs)


def unpack(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def measure(commit: str, only: list[str]) -> dict[str, Any]:
    runs, ratios = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, Path(folder))
        for name in only:
            before, now = (fit_in(tree, name) for tree in (Path(folder), ROOT))
            gap = largest_gap(before.pop("estimates"), now.pop("estimates"))
            runs[name] = {"before": before, "now": now, "largest_gap": gap}
            print(name, runs[name], file=sys.stderr)
            if before["converged"] and now["converged"] and gap <= AGREEMENT:
                ratios[f"{name}_time"] = now["seconds"] / before["seconds"]
    return {"ratios": ratios, "runs": runs}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE, help="the release to compare with")
    parser.add_argument("--only", nargs="+", default=EXPERIMENTS, choices=EXPERIMENTS, metavar="EXPERIMENT")
    run_benchmark(measure, parser)

"""Experiments at their own settings, against an earlier release on this machine: python -m benchmarks.release

The measure is the effective samples of the worst estimate for each second of sampling, warm-up included, on one thread
and with the kernels compiled. For `rockfish` it is the time from start to report.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.timing import ROOT, run_benchmark

RELEASE = "25b03841748e888420745e863b6e1e33d5676cc4"
EXPERIMENTS = ["nile", "schoolgirls", "drinking_parametric", "hearing", "galaxy_pitman_yor", "rockfish"]
COMPILING = ["sampler.warmup=2", "sampler.draws=8", "sampler.thin=1", "sampler.adaptive=false", "figures=false"]


def run_in(tree: Path, name: str, settings: list[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "torchbnp.run", f"experiments/{name}.yaml", "--out", out, "--device", "cpu"]
        started, environment = time.monotonic(), os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(tree)}
        command += [f"--set={setting}" for setting in settings]
        subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True)
        summary = json.loads((Path(out) / "summary.json").read_text())
    ess = min(estimate["ess"] for estimate in summary["estimates"].values() if estimate["ess"])
    return {
        "converged": summary["convergence"]["converged"],
        "ess": ess,
        "ess_per_second": ess / summary["run"]["sampling_seconds"],
        "seconds": time.monotonic() - started,
    }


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
            settings = [] if name == "rockfish" else ["alternatives=null", "figures=false"]
            settings += ["sampler.adaptive=false"] * (name in ("nile", "schoolgirls"))  # as they were at the release
            for tree in (Path(folder), ROOT):
                run_in(tree, name, settings + COMPILING)
            before, now = (run_in(tree, name, settings) for tree in (Path(folder), ROOT))
            runs[name] = {"before": before, "now": now}
            print(name, runs[name], file=sys.stderr)
            if name == "rockfish":
                ratios["rockfish_time"] = now["seconds"] / before["seconds"]
            else:
                ratios[f"{name}_ess"] = now["ess_per_second"] / before["ess_per_second"]
    return {"ratios": ratios, "runs": runs}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE, help="the release to compare with")
    parser.add_argument("--only", nargs="+", default=EXPERIMENTS, choices=EXPERIMENTS, metavar="EXPERIMENT")
    run_benchmark(measure, parser)

"""A whole process that reaches 400 effective samples of the galaxy posterior, over `import torch` alone.

Times are CPU seconds on one thread. A cold process has nothing compiled.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.timing import ROOT, run_benchmark

ROUNDS = 3
GALAXY = """
import torchbnp
component = {"base": "conjugate", "hyperpriors": False, "shrinkage": 0.1, "df": 4}
component |= {"mean": {"velocity": 2}, "variance": {"velocity": 0.01}}
model = torchbnp.Mixture(columns="velocity", weights={"concentration": 1}, component=component)
fit = model.fit(torchbnp.example_data("galaxy"), warmup=10, draws=250, thin=1, device="cpu", progress=False)
assert fit.estimates()["ess"].min() >= 400
"""


def cpu_seconds(*arguments: str, tree: Path = ROOT, **environment: str) -> float:
    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before, environment = spent(), os.environ | {"OMP_NUM_THREADS": "1"} | environment
    subprocess.run([sys.executable, *arguments], cwd=tree, env=environment, check=True, stdout=subprocess.DEVNULL)
    return spent() - before


def measure() -> dict[str, Any]:
    commands = {
        "import_torch": ("-c", "import torch"),
        "warm": ("-c", GALAXY),
        "check": ("-m", "torchbnp", "check", "experiments/rockfish.yaml"),
    }
    with tempfile.TemporaryDirectory() as cache:
        cold = cpu_seconds("-c", GALAXY, NUMBA_CACHE_DIR=cache)
        rounds = [
            {name: cpu_seconds(*each, NUMBA_CACHE_DIR=cache) for name, each in commands.items()} for _ in range(ROUNDS)
        ]
    seconds = {name: statistics.median(each[name] for each in rounds) for name in commands} | {"cold": cold}
    ratios = {f"{name}_vs_import_torch": seconds[name] / seconds["import_torch"] for name in ("warm", "cold", "check")}
    return {"ratios": ratios, "seconds": seconds}


if __name__ == "__main__":
    run_benchmark(measure, argparse.ArgumentParser(description=__doc__))

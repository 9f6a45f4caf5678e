"""Every experiment's sweep, and the cold start, over those of a release: python -m benchmarks.release_sweeps

Both versions keep a process open, and take turns in short rounds, so that a busy spell slows both. A ratio is the
median over the rounds, on one thread, with the experiment's own chains and seed, and with the kernels compiled.
Both read the release's experiment files, so that they fit the same models.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.release import unpack
from benchmarks.startup import GALAXY, cpu_seconds
from benchmarks.timing import ROOT, run_benchmark

RELEASE = "81ff66b976e20f4b09421e802df672d9c562c5d5"
EXPERIMENTS = sorted(path.stem for path in (ROOT / "experiments").glob("*.yaml"))
ROUNDS, COLD_ROUNDS = 11, 3

# For each name that it reads it prints the seconds that a sweep takes, or "nan" if the experiment cannot be loaded.
TIMER = """
import sys, time, warnings
from pathlib import Path
import torch
from benchmarks import launches
from torchbnp import InputError
from torchbnp.experiment.config import load_experiment

warnings.simplefilter("ignore")
launches.ROOT = Path(sys.argv[1])
current = None
for name in map(str.strip, sys.stdin):
    if name != current:
        try:
            kernel, current = launches.kernel_of(name), name
        except InputError:
            print("nan", flush=True)
            continue
        rng = torch.Generator().manual_seed(0)
        with torch.inference_mode():
            chains = load_experiment(launches.ROOT / f"experiments/{name}.yaml").sampler.chains
            state = kernel.initial_state(chains, rng)
            for _ in range(20):
                state, _ = kernel.sweep(state, rng)
    sweeps, started = 0, time.process_time()
    with torch.inference_mode():
        while time.process_time() - started < 0.15:
            state, _ = kernel.sweep(state, rng)
            sweeps += 1
    print((time.process_time() - started) / sweeps, flush=True)
"""


class Timer:
    def __init__(self, tree: Path, release: Path) -> None:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(tree)}
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, "-c", TIMER, str(release.resolve())]
        self.process = subprocess.Popen(command, cwd=tree, env=environment, text=True, **pipes)

    def seconds(self, name: str) -> float:
        assert self.process.stdin and self.process.stdout
        print(name, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def cold_seconds(tree: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return cpu_seconds("-c", GALAXY, tree=tree, NUMBA_CACHE_DIR=cache, PYTHONPATH=str(tree))


def measure(commit: str, only: list[str], tree: Path | None) -> dict[str, Any]:
    ratios, milliseconds = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        release = tree or unpack(commit, Path(folder))
        timers = Timer(release, release), Timer(ROOT, release)
        for name in only:
            if name == "cold_start" or not (release / "experiments" / f"{name}.yaml").exists():
                continue
            rounds = [[timer.seconds(name) for timer in timers] for _ in range(ROUNDS)]
            if rounds[0][0] > 0:  # otherwise its data are not at hand
                ratios[f"{name}_sweep"] = statistics.median(now / before for before, now in rounds)
                milliseconds[name] = [1000 * statistics.median(each) for each in zip(*rounds, strict=True)]
                print(name, f"{ratios[f'{name}_sweep']:.2f}", milliseconds[name], file=sys.stderr)
        for timer in timers:
            timer.process.communicate()
        if "cold_start" in only:
            rounds = [[cold_seconds(release), cold_seconds(ROOT)] for _ in range(COLD_ROUNDS)]
            ratios["cold_start"] = statistics.median(now / before for before, now in rounds)
            milliseconds["cold_start"] = [1000 * statistics.median(each) for each in zip(*rounds, strict=True)]
    return {"ratios": ratios, "milliseconds_before_and_now": milliseconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE, help="the release to compare with")
    parser.add_argument("--tree", type=Path, help="a checkout to use in its place, whose compiled kernels are kept")
    choices = [*EXPERIMENTS, "cold_start"]
    parser.add_argument("--only", nargs="+", default=choices, choices=choices, metavar="EXPERIMENT")
    run_benchmark(measure, parser)

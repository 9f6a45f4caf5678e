"""What a sweep would launch on CUDA, our kernels and PyTorch's alike, counted on the host.

A launch is one of our kernels, or an operation of PyTorch's that is neither a view nor an allocation. The count has
the copies of the state into a graph and out of it. A solver of PyTorch's may be a few kernels on the device.
"""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.timing import ROOT, run_benchmark
from torchbnp.base.errors import InputError
from torchbnp.base.kernel import Kernel
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.chains import Chains
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.problem import bind
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.runtime.tracing import Trace

EXPERIMENTS = sorted(path.stem for path in (ROOT / "experiments").glob("*.yaml"))


def fewer_rows(frame: pd.DataFrame) -> np.ndarray:
    return np.arange(len(frame)) % 4 > 0


def kernel_of(name: str, rows: Any = slice(None), assignments: Sequence[str] = ()) -> Kernel:
    experiment = load_experiment(ROOT / "experiments" / f"{name}.yaml", assignments=assignments)
    table = load_table(experiment)
    return bind(experiment.model, table.with_frame(table.frame.iloc[rows])).kernel(experiment.sampler.adaptive)


def traces(kernel: Kernel, chains: int) -> tuple[Trace, Trace]:
    """Of an iteration of one sweep, and of one of two, between two logs. Their difference is a sweep."""
    found = []
    for thin in (1, 2):
        with use_kernels("gpu"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*cannot be replayed")  # then its reads are counted below
            run = Chains(kernel, Sampler(chains=chains, warmup=0, draws=100, thin=thin), 0, torch.device("cpu"))
            for _ in range(3):  # the third sweep is recorded, and later ones are replayed
                run.step()
            with Trace() as trace:
                run.step()
        found.append(trace)
    return found[0], found[1]


def launches(kernel: Kernel, chains: int) -> tuple[int, int]:
    """Of a sweep, with the host reads of an iteration."""
    one, two = traces(kernel, chains)
    return two.launches.total() - one.launches.total(), two.host_reads.total()


def measure(only: list[str]) -> dict[str, Any]:
    ratios: dict[str, float] = {"host_reads": 0, "growth_with_chains": 0, "growth_with_rows": 0}
    skipped = {}
    for name in only:
        try:
            kernel = kernel_of(name)
        except InputError as error:  # its data are not in the cache, and cannot be fetched
            skipped[name] = str(error).splitlines()[0]
            continue
        count, reads = launches(kernel, 2)
        ratios[f"{name}_launches"] = count
        ratios["host_reads"] += reads
        ratios["growth_with_chains"] = max(ratios["growth_with_chains"], launches(kernel, 4)[0] / count)
        fewer = launches(kernel_of(name, fewer_rows), 2)[0]
        ratios["growth_with_rows"] = max(ratios["growth_with_rows"], count / fewer)
    return {"ratios": ratios, "skipped": skipped}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=EXPERIMENTS, choices=EXPERIMENTS, metavar="EXPERIMENT")
    run_benchmark(measure, parser)

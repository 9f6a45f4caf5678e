"""python -m benchmarks.surveys [--only PART ...] [--json FILE]"""

import argparse
from typing import Any

import torch

from benchmarks import surveys
from benchmarks.surveys import halves, in_mgcv, in_numpyro, simulated, whole_runs
from benchmarks.timing import run_benchmark

PARTS = {
    "runs": whole_runs.measure,
    "nuts": in_numpyro.measure,
    "halves": halves.of_maturity_model,
    "paper_halves": halves.of_the_papers_model,
    "mgcv": in_mgcv.measure,
    "coverage": simulated.coverage,
    "scaling": simulated.scaling,
}


def measure(only: list[str]) -> dict[str, Any]:
    torch.set_num_threads(1)
    ratios: dict[str, float] = {}
    details = {}
    for name in only:
        details[name] = PARTS[name]()
        ratios |= details[name].pop("ratios", {})
    return {"ratios": ratios, **details}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=surveys.__doc__)
    parser.add_argument("--only", nargs="+", default=list(PARTS), choices=list(PARTS), metavar="PART")
    run_benchmark(measure, parser)

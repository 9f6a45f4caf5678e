"""How time and memory grow, and what the threads, the kernels and the runner gain or cost. Takes about 15 minutes."""

import argparse
from typing import Any

import torch

from benchmarks.scaling import converging, rockfish, rows, sweeps
from benchmarks.timing import add_device, run_benchmark

PARTS = {
    "rows": rows.measure,
    "converging": converging.measure,
    "threads": sweeps.threads_and_limit,
    "rockfish": rockfish.measure,
    "million": sweeps.million_rows,
    "fifty": sweeps.fifty_dimensions,
}


def measure(parts: list[str], device: torch.device) -> dict[str, Any]:
    results: dict[str, Any] = {"ratios": {}, "data": "simulated"}
    for part in parts:
        torch.set_num_threads(1)
        found = PARTS[part](device)
        results |= found | {"ratios": results["ratios"] | found["ratios"]}
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    run_benchmark(measure, add_device(parser))

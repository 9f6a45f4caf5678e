"""What the benchmarks share: the timer and the output."""

import argparse
import json
import platform
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

ROUNDS = 7
SECONDS_PER_ROUND = 0.4  # for each function, at least


def median_seconds(functions: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """Seconds per call. The functions take turns, so that a busy spell slows them all; compilation is not counted."""
    for function in functions.values():
        function()
    rounds: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(ROUNDS):
        for name, function in functions.items():
            calls, started = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - started) < SECONDS_PER_ROUND:
                function()
                calls += 1
            rounds[name].append(elapsed / calls)
    return {name: statistics.median(seconds) for name, seconds in rounds.items()}


def run_benchmark(measure: Callable[..., dict[str, Any]], parser: argparse.ArgumentParser) -> None:
    """Call `measure` with the options. Print its results, which include "ratios", and write them where --json says."""
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    options = vars(parser.parse_args())
    path = options.pop("json")
    results = measure(**options)
    machine = {"architecture": platform.machine(), "torch": torch.__version__, "threads": torch.get_num_threads()}
    text = json.dumps(results | {"machine": machine}, indent=2)
    print(text)
    if path:
        path.write_text(text + "\n")

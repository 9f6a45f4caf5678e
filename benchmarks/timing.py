"""What the benchmarks share: the timer and the output."""

import argparse
import json
import multiprocessing
import platform
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from torchbnp.base.errors import InputError
from torchbnp.inference.device import resolve_device
from torchbnp.ops.runtime import guard

ROOT = Path(__file__).parents[1]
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
                if torch.cuda.is_initialized():
                    torch.cuda.synchronize()
                calls += 1
            rounds[name].append(elapsed / calls)
    return {name: statistics.median(seconds) for name, seconds in rounds.items()}


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gb() -> float:
    """This process's peak resident memory."""
    if sys.platform == "linux":  # where getrusage would count the parent's too
        status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
        return int(status["VmHWM"].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def add_device(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    def device(name: str) -> torch.device:
        try:
            return resolve_device(name)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    parser.add_argument("--device", type=device, default="cpu", metavar="cpu|cuda|cuda:N")
    return parser


def run_benchmark(measure: Callable[..., dict[str, Any]], parser: argparse.ArgumentParser) -> None:
    """Call `measure` with the options. Print its results, which include "ratios", and write them where --json says."""
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    options = vars(parser.parse_args())
    path = options.pop("json")
    results = measure(**options)
    machine = {"architecture": platform.machine(), "torch": torch.__version__, "threads": torch.get_num_threads()}
    if torch.device(options.get("device", "cpu")).type == "cuda":
        machine |= {"gpu": torch.cuda.get_device_name(options["device"]), "fallbacks": guard.fallback_warnings()}
    text = json.dumps(results | {"machine": machine}, indent=2)
    print(text)
    if path:
        path.write_text(text + "\n")

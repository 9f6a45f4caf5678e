"""Whole sweeps of the default mixture on large SIMULATED samples."""

import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch

import torchbnp
from benchmarks.peers.cases import overlapping
from benchmarks.timing import in_new_process, median_seconds, peak_gb
from torchbnp import run
from torchbnp.base.state import to_device
from torchbnp.data.reading.table import Table
from torchbnp.modelling.problem import bind
from torchbnp.ops.runtime.threads import own_threads, thread_map

CHAINS = 8
CACHED_CELLS = 2**15  # the exponentials are timed in cache, where they are fastest


def threads_and_limit(device: torch.device) -> dict[str, Any]:
    kernel, state, rng = _warmed_up(overlapping(100_000).values, device, 100)
    cells = state.members.labels.numel() * state.members.counts.shape[1]
    exponents = -torch.rand(CACHED_CELLS if device.type == "cpu" else cells, device=device)
    results = torch.empty_like(exponents)

    def on_threads(threads: int, function: Callable[[], object]) -> None:
        torch.set_num_threads(threads)
        with own_threads():
            function()
        torch.set_num_threads(1)

    sweeps = {
        f"{threads} thread(s)": partial(on_threads, threads, partial(kernel.sweep, state, rng)) for threads in (1, 2)
    }
    limits: dict[str, Callable[[], object]] = {"torch.exp": partial(torch.exp, exponents, out=results)}
    if device.type == "cpu":
        limits["numpy.exp"] = partial(np.exp, exponents.numpy(), out=results.numpy())
    blocks = partial(thread_map, np.sin, [np.linspace(0, 1, 8 * CACHED_CELLS)] * CHAINS)
    ideal = {f"sines on {threads}": partial(on_threads, threads, blocks) for threads in (1, 2)}
    seconds = median_seconds({**sweeps, **limits, **ideal})
    one, two = (seconds[name] for name in sweeps)
    limit = min(seconds[name] for name in limits) * cells / len(exponents)
    return {
        "ratios": {
            "two_threads": one / two,
            "two_threads_on_sines": seconds["sines on 1"] / seconds["sines on 2"],
            "sweep_vs_limit": one / limit,
        },
        "nanoseconds_per_cell": 1e9 * one / cells,
    }


def fifty_dimensions(device: torch.device) -> dict[str, Any]:
    """Four groups, which the chains should find."""
    rng = np.random.default_rng(0)
    groups = rng.integers(4, size=5000)
    kernel, state, generator = _warmed_up(rng.normal(size=(4, 50))[groups] + rng.normal(size=(5000, 50)), device, 30)
    allocate = partial(kernel.family.allocate, state.atoms, state.weights.log_weights, state.members.values, generator)

    def unrolled() -> None:
        with mock.patch("torchbnp.ops.rows.allocation.cpu.MOST_UNROLLED", 50):
            allocate()

    seconds = median_seconds(
        {"product": allocate, "unrolled": unrolled, "sweep": partial(kernel.sweep, state, generator)}
    )
    labels = kernel.record(state)["labels"].cpu().numpy()
    purity = np.mean([pd.crosstab(chain, groups).max(axis=1).sum() / len(groups) for chain in labels])
    ratios = {"product_vs_unrolled_50": seconds["unrolled"] / seconds["product"]} if device.type == "cpu" else {}
    return {"ratios": ratios, "fifty_dimensions": {"seconds_per_sweep": seconds["sweep"], "purity": purity}}


def million_rows(device: torch.device) -> dict[str, Any]:
    """From a CSV file to the report, with too few sweeps to converge."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame(overlapping(1_000_000).values, columns=list("xyz")).to_csv(
            folder / "rows.csv", float_format="%.6f", index=False
        )
        settings = {
            "data": {"path": "rows.csv", "simulated": True},
            "model": {"kind": "mixture", "columns": list("xyz")},
        }
        settings["sampler"] = {"chains": CHAINS, "warmup": 50, "draws": 50, "thin": 2}
        (folder / "million.yaml").write_text(json.dumps(settings))
        return {"ratios": {}, "million_rows": in_new_process(_run, folder, device)}


def _run(folder: Path, device: torch.device) -> dict[str, float]:
    if status := run.main([str(folder / "million.yaml"), "--out", str(folder / "run"), "--device", str(device)]):
        raise RuntimeError(f"the run ended with status {status}")
    facts = json.loads((folder / "run" / "summary.json").read_text())["run"]
    return {"peak_gb": peak_gb(), "seconds": facts["seconds"], "sampling_seconds": facts["sampling_seconds"]}


def _warmed_up(values: np.ndarray, device: torch.device, sweeps: int) -> tuple[Any, Any, torch.Generator]:
    frame, rng = pd.DataFrame(values).add_prefix("x"), torch.Generator(device).manual_seed(0)
    kernel = to_device(
        bind(torchbnp.Mixture.model_validate({"columns": list(frame)}), Table.of(frame)).kernel(), device
    )
    state = kernel.initial_state(CHAINS, rng)
    for _ in range(sweeps):
        state, _ = kernel.sweep(state, rng)
    return kernel, state, rng

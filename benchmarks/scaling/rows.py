"""Every model at its experiment's size, and at ten times that. The larger data are SIMULATED, as noisy copies."""

import time
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.timing import ROOT, in_new_process, peak_gb
from torchbnp.base.state import to_device
from torchbnp.data.reading.table import Table
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.chains import Chains
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.memory import Memory
from torchbnp.modelling.problem import bind

EXPERIMENTS = (
    "rockfish", "lakes", "regimes", "drinking", "drinking_parametric", "mixed_simulated", "nile", "hearing",
    "mixed_types", "grouped_mixture", "dependent_weights", "finite_mixture", "ordinal_mixed", "nested_mixed",
)  # fmt: skip
MEASURED = {"depth", "ph", "nitrate", "velocity", "bill_length_mm", "bill_depth_mm"}  # in the mixtures
SECONDS = 2.0


def measure(device: torch.device) -> dict[str, Any]:
    growth = {}
    for name in EXPERIMENTS:
        small, large = (in_new_process(_costs, name, copies, device) for copies in (1, 10))
        growth[name] = {cost: large[cost] / small[cost] for cost in small}
    worst = pd.DataFrame(growth).max(axis=1)
    ratios = {"time_10x_rows": worst["seconds"], "memory_10x_rows": max(worst["peak"], worst["tensors"])}
    return {"ratios": ratios, "growth": growth}


def _typed(table: Table) -> pd.DataFrame:
    return pd.read_csv(table.source) if table.row_word == "line" else table.frame


def _enlarged(frame: pd.DataFrame, model: Any, copies: int) -> pd.DataFrame:
    """More subjects, a longer series, or else more rows in the same periods."""
    parts, rng = [frame], np.random.default_rng(0)
    for copy in range(1, copies):
        part = frame.copy()
        if subject := getattr(model, "subject", None) or (model.kind == "mixed" and model._grouping_columns()[0]):
            part[subject] = part[subject].astype(str) + f"_{copy}"
        elif model.kind in ("trend", "markov_switching"):
            part[model.time] += copy * (np.ptp(frame[model.time]) + 1)
        for name in sorted(MEASURED & set(part)) if model.kind == "mixture" else ():
            part[name] = part[name] * rng.normal(1, 0.03, len(part))
        if model.kind not in ("dynamic_ordinal", "mixture", "probit") and not getattr(model, "_is_ordinal", False):
            part[model.response] += 0.01 * frame[model.response].std() * rng.normal(size=len(part))
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _costs(name: str, copies: int, device: torch.device) -> dict[str, float]:
    """The median seconds for each pass, the process's peak memory, and that of its tensors alone."""
    torch.set_num_threads(1)
    experiment = load_experiment(ROOT / "experiments" / f"{name}.yaml")
    table = load_table(experiment)
    problem = bind(experiment.model, table.with_frame(_enlarged(_typed(table), experiment.model, copies)))
    kernel, sampler = (
        to_device(problem.kernel(), device),
        Sampler(chains=experiment.sampler.chains, warmup=10**9, thin=1),
    )
    chains = Chains(kernel, sampler, 0, device)
    seconds: list[float] = []
    while len(seconds) < 30 or sum(seconds[20:]) < SECONDS:
        started = time.perf_counter()
        chains.step()
        seconds.append(time.perf_counter() - started)
    passes = getattr(kernel, "passes", 1)
    passes = passes(sampler.chains, kernel.level) if callable(passes) else passes
    memory = Memory.of(problem.kernel(), experiment.sampler)
    return {
        "seconds": float(np.median(seconds[20:])) / passes,
        "peak": peak_gb(),
        "tensors": sum(vars(memory).values()),
    }

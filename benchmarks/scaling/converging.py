"""The time that a mixture of three SIMULATED columns takes to converge at default settings, by its rows."""

import time
import warnings
from typing import Any

import pandas as pd
import torch

import torchbnp
from benchmarks.peers.cases import overlapping
from torchbnp.posterior.bands import Convergence

SIZES = (20_000, 200_000)


def timed(rows: int, device: torch.device, **lengths: Any) -> dict[str, Any]:
    data = pd.DataFrame(overlapping(rows).values, columns=list("xyz"))
    started = time.process_time()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = torchbnp.Mixture(columns=list(data)).fit(data, seed=1, device=str(device), progress=False, **lengths)
    seconds, found = time.process_time() - started, Convergence.of({"estimates": fit.estimates()})
    converged = found.converged and not any("NOT CONVERGED" in str(each.message) for each in said)
    return {"seconds": seconds, "converged": converged, "max_rhat": found.max_rhat, "min_ess": found.min_ess}


def measure(device: torch.device) -> dict[str, Any]:
    """The ratio is given only if both runs converged."""
    timed(SIZES[0], device, warmup=2, draws=8, thin=1)
    small, large = (timed(rows, device) for rows in SIZES)
    ratios = (
        {"converge_10x_rows": large["seconds"] / small["seconds"]} if small["converged"] and large["converged"] else {}
    )
    return {"ratios": ratios, "converging": dict(zip(SIZES, (small, large), strict=True))}

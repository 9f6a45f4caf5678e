"""torchbnp, through its public interface."""

import time
import warnings
from typing import Any

import pandas as pd

import torchbnp
from benchmarks.peers.cases import SHRINKAGE, TRUNCATION, Case, Run


def model_of(case: Case) -> tuple[Any, pd.DataFrame]:
    frame = pd.DataFrame(case.values).add_prefix("x")
    variance = case.scale / (case.df - frame.shape[1] - 1)
    component = {"base": "conjugate", "hyperpriors": False, "shrinkage": SHRINKAGE, "df": case.df}
    component |= {"mean": dict.fromkeys(frame, 0), "variance": dict.fromkeys(frame, variance)}
    settings = {"columns": list(frame), "weights": {"concentration": 1}, "component": component}
    return torchbnp.Mixture.model_validate(settings | {"truncation": TRUNCATION}), frame


def sample(case: Case, chains: int, warmup: int, draws: int, thin: int, device: str = "cpu") -> Run:
    started = time.process_time()
    model, frame = model_of(case)
    with warnings.catch_warnings(action="ignore"):
        model.fit(frame, chains=chains, warmup=0, draws=1, thin=1, device=device, progress=False)
    ready = time.process_time()
    fit = model.fit(frame, chains=chains, warmup=warmup, draws=draws, thin=thin, seed=1, device=device, progress=False)
    seconds = time.process_time() - ready
    passes = fit.problem.kernel().passes(chains, TRUNCATION)
    return Run(fit.posterior["labels"].to_numpy(), chains * (warmup + draws) * thin * passes, seconds, ready - started)

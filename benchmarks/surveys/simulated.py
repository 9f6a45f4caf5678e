"""On SIMULATED trawl surveys: how often the bands cover the truth, and how the time grows with the fish."""

import time
from typing import Any

import pandas as pd

from benchmarks.surveys import real
from benchmarks.timing import ROOT
from torchbnp.data.examples import trawl
from torchbnp.experiment.config import load_experiment
from torchbnp.modelling.problem import bind

SURVEYS = 50
JUDGED = 0.01, 0.99  # true shares


def covered_ogive(seed: int, **sampler: Any) -> pd.DataFrame:
    """The judged rows of one survey's ogive, with whether each band holds the truth."""
    table, model = trawl.simulate(seed), _model()
    ogive = real.fitted(bind(model, table), seed, **sampler).ogive()
    trawl.add_truth(table, model.model_dump(), {"ogive": ogive})
    ogive = ogive[ogive["truth"].between(*JUDGED)]
    return ogive.assign(covered=ogive["truth"].between(ogive["lower"], ogive["upper"]), seed=seed)


def coverage() -> dict[str, Any]:
    rows = pd.concat([covered_ogive(seed) for seed in range(1, SURVEYS + 1)])
    return {
        "ratios": {"coverage": float(rows["covered"].mean())},
        "standard_error": float(rows.groupby("seed")["covered"].mean().sem()),
        "by_age": rows.groupby("age")["covered"].mean().round(3).to_dict(),
        "data": "simulated",
    }


def scaling() -> dict[str, Any]:
    real.fitted(bind(_model(), trawl.simulate(1)), warmup=2, draws=8, thin=1).ogive()  # so that nothing compiles below
    found = {}
    for times in (1, 10):
        table, started = trawl.simulate(1, times * trawl.HAULS), time.process_time()
        real.fitted(bind(_model(), table))
        found[len(table.frame)] = time.process_time() - started
    small, large = found.values()
    return {"ratios": {"time_10x_fish": large / small}, "seconds_by_fish": found, "data": "simulated"}


def _model() -> Any:
    return load_experiment(ROOT / "experiments" / "trawl_survey.yaml", assignments=["model.forecast=0"]).model

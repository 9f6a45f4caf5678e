"""What each of two processes does for test_processes.py. The leader saves what they found."""

import sys
from pathlib import Path

import pandas as pd
import torch

import torchbnp
from tests.models.mixture.test_exact import COMPONENT, VALUES
from torchbnp.data.reading.table import Table
from torchbnp.inference.settings import Sampler
from torchbnp.inference.team import joined_team
from torchbnp.modelling.fitting import fit_of, start_sampling
from torchbnp.modelling.problem import bind

CPU = torch.device("cpu")


def sample(team, kind, method, level, sampler, restart_at=None):
    weights, component = {"kind": kind, "concentration": 1.5, "discount": 0.3}, COMPONENT | {"hyperpriors": False}
    model = torchbnp.Mixture(
        columns="x", weights=weights, component=component, truncation=level, truncation_method=method
    )
    problem = bind(model, Table.of(pd.DataFrame({"x": VALUES})))
    sampling = start_sampling(problem, sampler, 0, CPU, team)
    for stop in (restart_at, None):
        for phase in sampling.phases():
            while not phase.finished and sampling.iteration != stop:
                phase.step()
            if sampling.iteration == stop:
                snapshot, sampling = team.leaders(sampling.snapshot()), start_sampling(problem, sampler, 0, CPU, team)
                sampling.restore(snapshot)
                break
    return fit_of(problem, sampling) if team.leads else None


if __name__ == "__main__":
    adaptive = {"stop_on": "predictive", "tolerance": 1e-12, "max_level": 19, "resample_below": 0.95}
    exact = Sampler(chains=1001, warmup=8, draws=12, thin=4, adaptive=adaptive)
    short = Sampler(chains=41, warmup=1, draws=2, thin=1, adaptive={"tolerance": 1e-12, "max_level": 16})
    with joined_team(CPU) as team:
        fits = {
            "exact": sample(team, "pitman_yor", "renormalised", 7, exact),
            "whole": sample(team, "generalised_gamma", "compound_poisson", 10, short),
            "restarted": sample(team, "generalised_gamma", "compound_poisson", 10, short, restart_at=7),
        }
        for name, fit in fits.items() if team.leads else ():
            fit.save(Path(sys.argv[1]) / f"{name}.nc")

"""Tables 1 to 3 and Figure 1 of Griffin (2016): adaptive truncation on the galaxy data, over repeated runs.

A run to a small tolerance passes through the stopping points of all larger ones, so one run serves a whole column.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from benchmarks.timing import ROOT, run_benchmark
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.particles import Particles
from torchbnp.modelling.fitting import start_sampling
from torchbnp.modelling.problem import bind
from torchbnp.ops.runtime.threads import own_threads
from torchbnp.posterior.mixture import GaussianMixture

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)
CASES = {
    "table 1, 1,000 particles": ("galaxy", "sampler.chains=8"),
    "table 1, 3,000 particles": ("galaxy", "sampler.chains=24"),
    "table 1, 10,000 particles": ("galaxy",),
    "table 2, renormalised": ("galaxy_concentration",),
    "table 2, Ferguson-Klass": ("galaxy_concentration", "model.truncation_method=ferguson_klass"),
    "table 3": ("galaxy_pitman_yor",),
}


def reference_density() -> pd.DataFrame:
    """The posterior mean for concentration 1, from 1,000,000 sweeps of an independent sampler with no truncation."""
    return pd.read_csv(ROOT / "tests" / "reference" / "galaxy_density.csv")


def integrated_squared_error(density: Any) -> float:
    reference = reference_density()
    return float(np.trapezoid((density - reference["density"]) ** 2, reference["x"]))


def stops(seed: int, name: str, *assignments: str) -> list[dict[str, float]]:
    """The estimates of one run at each tolerance."""
    settings = [*assignments, f"sampler.adaptive.tolerance={TOLERANCES[-1]}"]
    experiment = load_experiment(ROOT / "experiments" / f"{name}.yaml", assignments=settings)
    problem: Any = bind(experiment.model, load_table(experiment))
    started = time.monotonic()
    for phase in start_sampling(problem, experiment.sampler, seed, torch.device("cpu")).phases():
        pending, rows = list(TOLERANCES), []  # a lengthened start begins afresh
        while not phase.finished:
            phase.step()
            while isinstance(phase, Particles) and pending and phase.settled(pending[0]):
                row = {"tolerance": pending.pop(0), "level": phase.level, "seconds": time.monotonic() - started}
                rows.append(row | _estimates(phase, problem.records.columns[0]))
    if pending:
        print(f"{name}, seed {seed}: reached the cap on the level before a tolerance of {pending[0]}")
    return rows


def _estimates(particles: Particles, column: Any) -> dict[str, Any]:
    weights = particles.log_weights.softmax(0)
    if parameters := particles.state.weights.parameters:
        return {name: float(weights @ values) for name, values in parameters.items()}
    record = particles.kernel.record(particles.current(torch.Generator()))
    mixture = GaussianMixture(*(record[name][None] for name in ("log_weights", "means", "covariances")))
    points = torch.from_numpy(column.to_standard(reference_density()[["x"]].to_numpy()))
    density = (weights @ mixture.log_density(points)[0].exp()).numpy() / column.scale
    return {"ise": integrated_squared_error(density), "density": density}


def draw_densities(cases: dict[str, pd.DataFrame], path: Path) -> None:
    """Figure 1: every run's posterior mean density, by the number of particles and the tolerance."""
    figure, grid = Figure(figsize=(11, 2.4 * len(cases)), layout="constrained"), reference_density()["x"]
    panels = figure.subplots(len(cases), len(TOLERANCES), sharex=True, sharey=True, squeeze=False)
    for row, (label, runs) in zip(panels, cases.items(), strict=True):
        for panel, tolerance in zip(row, TOLERANCES, strict=True):
            for density in runs.loc[runs["tolerance"] == tolerance, "density"]:
                panel.plot(grid, density, color="black", linewidth=0.4)
            panel.set_title(f"{label.removeprefix('table 1, ')}, tolerance {tolerance:g}", fontsize=9)
    figure.supxlabel("Velocity, in 10,000 km/s")
    figure.savefig(path)


def measure(runs: int, tables: list[int], figure: Path | None) -> dict[str, Any]:
    results, densities = {}, {}
    with own_threads():
        for label in (label for label in CASES if int(label.split()[1][0]) in tables):
            rows = pd.DataFrame(row for seed in range(1, runs + 1) for row in stops(seed, *CASES[label]))
            if "density" in rows:
                densities[label], rows = rows, rows.drop(columns="density")
            summary = rows.groupby("tolerance", sort=False).agg(["count", "mean", "std"])
            print(f"{label}\n{summary.to_string(float_format='{:.4g}'.format)}", flush=True)
            results[label] = summary.set_axis(summary.columns.map("_".join), axis=1).reset_index().to_dict("records")
    if figure and densities:
        draw_densities(densities, figure)
    return {"ratios": {}, "runs": runs, "tables": results}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, choices=range(2, 101), default=20, metavar="N", help="the paper made 20")
    parser.add_argument("--tables", type=int, nargs="+", choices=(1, 2, 3), default=[1, 2, 3])
    parser.add_argument("--figure", type=Path, metavar="FILE", help="draw Figure 1 from the runs of Table 1")
    run_benchmark(measure, parser)

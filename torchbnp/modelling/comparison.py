"""Comparing fits by how well each predicts an observation from the others."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.intake import require_same_observations
from torchbnp.modelling.loading import load
from torchbnp.posterior.bands import Convergence
from torchbnp.reporting.summary import pareto_metrics

Run = Fit | str | Path


def compare(*runs: Run | Mapping[str, Run]) -> pd.DataFrame:
    """The LPML of fits, run folders or saved files, best first. A mapping gives them names.

    `difference` is the log pseudo Bayes factor against the best, and `difference_se` its standard error over the
    observations. `unreliable_terms` counts those of each LPML whose Pareto k is above 0.7.
    All must be fits of the same observations.

    runs: the fits, or the paths of their folders or files.

    Returns a table of `run`, `model`, `lpml`, `difference`, `difference_se`, `pseudo_bayes_factor`, `elpd_waic`,
    `converged` and `unreliable_terms`.

    >>> frame = torchbnp.example_data("galaxy")
    >>> fit = torchbnp.Mixture(weights="finite_mixture").fit(frame)
    >>> torchbnp.compare({"finite": fit, "dirichlet": torchbnp.Mixture().fit(frame)})
    """
    named: dict[str, Run] = {}
    for number, run in enumerate(runs, 1):
        named |= run if isinstance(run, Mapping) else {f"fit {number}" if isinstance(run, Fit) else str(run): run}
    if len(named) < 2:
        raise InputError("give at least two different runs to compare")
    fits = {name: run if isinstance(run, Fit) else load(run) for name, run in named.items()}
    require_same_observations({name: fit.problem for name, fit in fits.items()})

    table = pd.DataFrame([{"run": name, "model": fit.model.kind, **fit.criteria()} for name, fit in fits.items()])
    table = table.sort_values("lpml", ascending=False, ignore_index=True)
    best = fits[table["run"].iloc[0]].pointwise()
    counts = np.broadcast_to(best.get("count", 1), len(best))
    gaps = np.stack(
        [fits[name].pointwise()["log_cpo"].to_numpy() - best["log_cpo"].to_numpy() for name in table["run"]]
    )
    difference = gaps @ counts
    table = table[["run", "model", "lpml"]].assign(
        difference=difference,
        difference_se=np.sqrt(np.square(gaps - difference[:, None] / counts.sum()) @ counts),
        pseudo_bayes_factor=np.exp(difference),
        elpd_waic=table["elpd_waic"],
        converged=[_converged(named[name], fits[name]) for name in table["run"]],
        simulated=[fits[name].problem.source.simulated for name in table["run"]],
        unreliable_terms=[
            pareto_metrics(fits[name].pointwise_terms).get("unreliable_lpml_terms") for name in table["run"]
        ],
    )
    if unconverged := table.loc[~table["converged"], "run"].tolist():
        warnings.warn(f"NOT CONVERGED: {', '.join(unconverged)}. Do not rely on this comparison.", stacklevel=2)
    return table


def _converged(run: Run, fit: Fit) -> bool:
    """A run folder's own verdict, which covers its curves too, or else that of the parameters."""
    if not isinstance(run, Fit) and (summary := Path(run) / "summary.json").is_file():
        return bool(json.loads(summary.read_text())["convergence"]["converged"])
    return Convergence.of({"estimates": fit.estimates()}).converged

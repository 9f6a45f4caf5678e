"""How much the ogive of a last year moves when later years are added: a retrospective, with Mohn's ρ."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchbnp.inference.stopping import Standing
from torchbnp.modelling.judging import of_table
from torchbnp.posterior.bands import Convergence
from torchbnp.reporting.results import Results

MATURING = 0.05, 0.95  # the shares at the ages that the overall ρ averages over


def of_ogive(fit: Any) -> Standing:
    """A peel reports nothing else."""
    return of_table("ogive", fit.ogive())


def retrospective(full: pd.DataFrame, peels: Sequence[Any], interval: float) -> Results:
    """full: the ogive of all the data. peels: the fits without the last period, without the last two, and so on."""
    parts = []
    for number, fit in enumerate(peels, 1):
        survey, ogive = fit.problem.data, fit.ogive(interval=interval)
        last = ogive[ogive["time"] == survey.times[survey.period.max()]]
        own = last[["time", "age", "mean", "lower", "upper"]].assign(converged=Convergence.of({"": last}).converged)
        parts.append(pd.concat([pd.Series(number, own.index, name="peel"), own], axis=1))
    table = pd.concat(parts).merge(full[["time", "age", "mean"]].rename(columns={"mean": "all_years"}))
    table["relative_change"] = (table["mean"] - table["all_years"]) / table["all_years"]

    rho = table.groupby("age", as_index=False).agg(share=("all_years", "mean"), rho=("relative_change", "mean"))
    rho["maturing"] = rho["share"].between(*MATURING)
    # A relative change means little where hardly any fish is mature, and must be small where nearly all are.
    judged = rho[rho["maturing"]] if rho["maturing"].any() else rho.loc[[(rho["share"] - 0.5).abs().idxmin()]]
    failed = ", ".join(map(str, table.loc[~table["converged"], "peel"].unique()))
    warnings = (
        [f"The retrospective's peel(s) {failed} have not converged, so do not report Mohn's ρ."] if failed else []
    )
    return Results({"retrospective": table, "mohns_rho": rho}, {"mohns_rho": float(judged["rho"].mean())}, warnings)

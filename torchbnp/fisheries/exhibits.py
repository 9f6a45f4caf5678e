"""The tables that an assessor copies from the report."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from torchbnp.data.structures.survey import Survey
from torchbnp.reporting.results import Exhibit, Tables


def exhibits(survey: Survey, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
    passed = f"past level {survey.columns[-1].labels[0]}"
    periods = {
        labels["time"]: f"{labels['time'] if survey.time else 'All'}{'' if rows.any() else ' (no data)'}"
        for labels, rows in survey.groups()
    }
    if "ogive_matrix" in tables:
        matrix = tables["ogive_matrix"].set_index("time").map("{:.2f}".format).rename(index=periods)
        caption = "Posterior means, as in ogive_matrix.csv. ogive.csv adds their intervals and the observed shares."
        yield Exhibit("ogive", f"Share {passed} by recorded age", caption, _indexed_by(survey.time, matrix))
    for name, rows in tables["thresholds"].groupby("covariate", sort=False) if "thresholds" in tables else ():
        caption = (
            f"Posterior means and maximum likelihood estimates, with {100 * interval:g}% intervals. A dash is a period "
            "whose regression has no estimate within the data; * marks an estimate beyond the period's own data."
        )
        is_age = survey.column(str(name)).is_age
        if is_age:
            caption += " Exact ages, as the regression's are, lie half a year above recorded ones. Our intervals take "
            caption += "a straight line between whole ages as given."
        table = _thresholds(rows, is_age).rename(index=periods)
        yield Exhibit("thresholds", f"{name} at which a share is {passed}", caption, _indexed_by(survey.time, table))
    if "mohns_rho" in tables:
        yield _mohns_rho(tables["mohns_rho"], metrics["mohns_rho"])
    if "maturity_holdout_score" in metrics:
        yield _both_models(metrics, passed)
    if metrics.get("holdout_binary_rows"):
        yield _holdout(metrics, passed)


def _thresholds(table: pd.DataFrame, is_age: bool) -> pd.DataFrame:
    columns = {}
    for probability, rows in table.set_index("time").groupby("probability"):
        mark, records = f"{100 * probability:g}%", rows.to_dict("index")
        for title, shift in ((", recorded", 0.5), (", exact", 0.0)) if is_age else (("", 0.0),):
            columns[mark + title] = {time: _ours(row, shift) for time, row in records.items()}
        columns[f"{mark}, logistic"] = {
            time: with_interval(row["logistic"], row["logistic_lower"], row["logistic_upper"])
            for time, row in records.items()
        }
    return pd.DataFrame(columns)


def _ours(row: Mapping[str, Any], shift: float) -> str:
    if row["status"] != "estimated":
        return f"{'Below' if row['status'] == 'below_data' else 'Above'} {row['limit'] - shift:g}"
    return with_interval(*(row[name] - shift for name in ("mean", "lower", "upper"))) + "*" * (not row["in_data_range"])


def with_interval(estimate: float, lower: float, upper: float, like: float | None = None, sign: str = "") -> str:
    """All three to the decimals that give three figures of the estimate, or of the number that it is `like`."""
    if math.isnan(estimate):
        return "\N{EN DASH}"
    style = f"{sign}.{max(0, 2 - math.floor(math.log10(abs(like or estimate) or 1)))}f"
    start = format(lower, style) if math.isfinite(lower) else "below the data"
    end = format(upper, style) if math.isfinite(upper) else "above the data"
    return f"{estimate:{style}} ({start} to {end})"


def _holdout(metrics: Mapping[str, float], passed: str) -> Exhibit:
    ours, theirs = metrics["holdout_binary_log_score"], metrics["holdout_logistic_log_score"]
    difference = f"{ours - theirs:+.3f} (s.e. {metrics['holdout_binary_difference_se']:.3f})"
    scores = {
        "This model": f"{ours:.3f}",
        "Logistic regression of each period": f"{theirs:.3f}",
        "Difference": difference,
    }
    caption = (
        f"The mean log probability given to being {passed} or not; larger is better. It is over the "
        f"{metrics['holdout_binary_rows']:,} of {metrics['holdout_rows']:,} held-out rows that have every covariate, "
        "in periods whose regression has an estimate."
    )
    table = pd.DataFrame(scores.items(), columns=["Fitted to the other rows", "Log score"])
    return Exhibit("holdout_residuals", "Hold-out score beside the usual analysis", caption, table)


def _both_models(metrics: Mapping[str, float], passed: str) -> Exhibit:
    mixture, maturity = metrics["mixture_holdout_score"], metrics["maturity_holdout_score"]
    scores = {
        "Dynamic ordinal regression": f"{mixture:.3f}",
        "Maturity model": f"{maturity:.3f}",
        "Difference": f"{mixture - maturity:+.3f} (s.e. {metrics['holdout_scores_difference_se']:.3f})",
    }
    caption = (
        f"The mean log probability given to being {passed} or not, from a fish's covariates; larger is better. Both "
        f"were refitted without the same {metrics['holdout_rows']:,} fish."
    )
    table = pd.DataFrame(scores.items(), columns=["Fitted to the other fish", "Log score"])
    return Exhibit("ogive", "The two models on held-out fish", caption, table)


def _mohns_rho(by_age: pd.DataFrame, overall: float) -> Exhibit:
    rows = by_age[by_age["maturing"]] if by_age["maturing"].any() else by_age
    cells = {"Age": rows["age"], "Share": rows["share"].map("{:.2f}".format), "ρ": rows["rho"].map("{:+.3f}".format)}
    caption = (
        "The mean over the peels of the relative difference, in a peel's last year, between its share and that from "
        f"all years. Over the ages at which fish are maturing it averages {overall:+.3f}. mohns_rho.csv has all ages."
    )
    return Exhibit("retrospective", "Mohn's ρ", caption, pd.DataFrame(cells))


def _indexed_by(name: str, table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis(index=name or "Fish", columns=None).reset_index(allow_duplicates=True)

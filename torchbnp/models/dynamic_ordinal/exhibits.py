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
        labels["time"]: f"{labels['time']}{'' if rows.any() else ' (no data)'}" for labels, rows in survey.groups()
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
    if metrics.get("holdout_binary_rows"):
        yield _holdout(metrics, passed)


def _thresholds(table: pd.DataFrame, is_age: bool) -> pd.DataFrame:
    columns = {}
    for probability, rows in table.set_index("time").groupby("probability"):
        mark, records = f"{100 * probability:g}%", rows.to_dict("index")
        for title, shift in ((", recorded", 0.5), (", exact", 0.0)) if is_age else (("", 0.0),):
            columns[mark + title] = {time: _ours(row, shift) for time, row in records.items()}
        columns[f"{mark}, logistic"] = {
            time: _with_interval(row["logistic"], row["logistic_lower"], row["logistic_upper"])
            for time, row in records.items()
        }
    return pd.DataFrame(columns)


def _ours(row: Mapping[str, Any], shift: float) -> str:
    if row["status"] != "estimated":
        return f"{'Below' if row['status'] == 'below_data' else 'Above'} {row['limit'] - shift:g}"
    return _with_interval(*(row[name] - shift for name in ("mean", "lower", "upper"))) + "*" * (
        not row["in_data_range"]
    )


def _with_interval(estimate: float, lower: float, upper: float) -> str:
    if math.isnan(estimate):
        return "\N{EN DASH}"
    style = f".{max(0, 2 - math.floor(math.log10(abs(estimate) or 1)))}f"  # three figures, alike for all three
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


def _indexed_by(name: str, table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis(index=name, columns=None).reset_index(allow_duplicates=True)

"""Checking new subjects' curves against the reference population."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbnp.base.named import Named
from torchbnp.data.reading.table import Table
from torchbnp.data.reading.times.dates import with_dates_as_years
from torchbnp.data.structures.covariates import complete_rows, read_covariates_like, read_factor, read_identifiers
from torchbnp.models.curves.predictive import Predictive
from torchbnp.models.curves.problem import CurvesProblem

VISIT = ["subject", "side", "time", "repeat"]
NOTICE = "A result outside the band is a statistical flag, not a diagnosis."


def read_visits(problem: CurvesProblem, table: Table) -> tuple[pd.DataFrame, np.ndarray]:
    """The measurements under the names of their roles, and the design matrix of their covariates."""
    model = problem.model
    table.require_columns([model.response, model.position, *filter(None, [model.time, model.side])])
    table = with_dates_as_years(table, model.time)
    numbers = {"value": model.response, "position": model.position} | ({"time": model.time} if model.time else {})
    labels = {
        role: name for role, name in (("subject", model.subject), ("side", model.side)) if name and table.has(name)
    }
    frame = pd.DataFrame({name: table.numbers(name) for name in numbers.values()})
    readers = {"subject": read_identifiers, "side": read_factor}
    frame = frame.assign(**{name: readers[role](table, name) for role, name in labels.items()})
    low, high = problem.layout.positions[[0, -1]]
    outside = ((frame[model.position] < low) | (frame[model.position] > high)).to_numpy()
    table.require(model.position, ~outside, f"is outside the fitted range, {low:g} to {high:g}")
    covariates = problem.design.matrix(read_covariates_like(table, problem.subjects))
    table.refuse_codes(model.response, frame[model.response].to_numpy())
    complete = complete_rows(table, frame)
    for message in table.findings.warnings:
        warnings.warn(message, stacklevel=3)
    rows = frame.set_axis([*numbers, *labels], axis=1).astype(dict.fromkeys(labels, str))
    rows = rows.assign(
        **{role: value for role, value in (("subject", ""), ("side", ""), ("time", 0.0)) if role not in rows}
    )
    return rows[complete].reset_index(drop=True), covariates[complete]


def screened_values(
    problem: CurvesProblem, population: Named, rows: pd.DataFrame, covariates: np.ndarray, probability: float
) -> pd.DataFrame:
    """Each visit's `curve`, and its `change` since that side's first, point by point beside the band.

    A subject's covariates are those of its first visit, as in the fit.
    """
    rows = rows.assign(repeat=1 + rows.groupby([*VISIT[:3], "position"]).cumcount()).sort_values(
        [*VISIT[2:], "position"]
    )
    checks: dict[tuple[Any, ...], list[pd.DataFrame]] = defaultdict(list)  # under what decides their reference
    for _, own in rows.groupby("subject"):
        kind = tuple(covariates[own.index[0]])
        for _, side in own.groupby("side"):
            first, *later = (visit for _, visit in side.groupby(VISIT[2:]))
            for visit in (first, *later):
                checks[kind, tuple(visit["position"]), None].append(visit.assign(check="curve"))
            for visit in later if problem.layout.follow_ups.any() else []:
                change = visit.assign(
                    value=visit["value"] - visit["position"].map(first.set_index("position")["value"])
                )
                follow_up = visit["time"].iloc[0] - first["time"].iloc[0]
                if len(change := change.dropna()):
                    checks[kind, tuple(change["position"]), follow_up].append(change.assign(check="change"))
    parts = []
    for (kind, positions, follow_up), curves in checks.items():
        reference = Predictive(problem, population, torch.tensor([kind]), np.array(positions), follow_up)
        band = reference.band(probability)
        contours = reference.contour_probabilities(torch.tensor(np.stack([curve["value"] for curve in curves])))
        for curve, contour in zip(curves, contours.tolist(), strict=True):
            parts.append(
                curve.assign(follow_up=follow_up, lower=band["lower"], upper=band["upper"], contour_probability=contour)
            )
    values = pd.concat(parts).astype({"follow_up": float}).sort_values(VISIT, kind="stable", ignore_index=True)
    return values[[*VISIT, "check", "follow_up", "position", "value", "lower", "upper", "contour_probability"]]


def by_visit(values: pd.DataFrame) -> pd.DataFrame:
    values = values.assign(outside=~values["value"].between(values["lower"], values["upper"]))
    table = values.groupby([*VISIT, "check"], sort=False, as_index=False).agg(
        follow_up=("follow_up", "first"),
        positions=("position", "size"),
        outside=("outside", "sum"),
        contour_probability=("contour_probability", "first"),
    )
    table.insert(len(table.columns) - 1, "inside", table["outside"] == 0)
    table = table.sort_values([*VISIT, "check"], ascending=[True] * len(VISIT) + [False], ignore_index=True)
    unused = {"subject": "", "side": "", "repeat": 1}
    return table.drop(columns=[name for name, value in unused.items() if (table[name] == value).all()])

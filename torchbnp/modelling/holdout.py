"""Scoring a model on rows that it did not see, from Python."""

import math
import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import read_identifiers
from torchbnp.data.structures.row_labels import labels_at
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly
from torchbnp.modelling.judging import of_holdout
from torchbnp.modelling.problem import Problem
from torchbnp.posterior.bands import ESS_LIMIT, RHAT_LIMIT


@dataclass(frozen=True)
class HoldoutScore:
    """log_score: the mean over the held rows of their log predictive density, where larger is better.
    standard_error: of that, over the rows or the groups that were held out.
    table: each held row's `log_score`, and its `group` if there are any.
    fit: of the other rows.
    """

    log_score: float
    standard_error: float
    converged: bool
    table: pd.DataFrame = field(repr=False)
    fit: Any = field(repr=False)


def score_held_out(
    problem: Problem, table: Table, fraction: float, by: list[str] | None, sampler: Sampler, seed: int
) -> HoldoutScore:
    groups = _groups_of(table, by) if by else None
    if groups is None:
        training, held = problem.hold_out(fraction, seed)
    else:
        own = groups.iloc[problem.records.position]
        labels = own.unique()
        count = round(fraction * len(labels))
        if not 0 < count < len(labels):
            raise InputError(f"fraction {fraction} takes {count} of the {len(labels)} groups of {', '.join(by or ())}")
        is_held = own.isin(np.random.default_rng(seed).choice(labels, count, replace=False)).to_numpy()
        training, held = problem.keeping(~is_held), problem.data.select(is_held)
    fit = fit_quietly(training, sampler, seed, torch.device("cpu"), partial(of_holdout, lambda each: each.score(held)))
    results = fit.score(held)
    scores = results.tables["holdout"].reset_index(drop=True)
    units = np.arange(len(scores))
    if groups is not None and "row" in scores:
        scores["group"] = units = groups.iloc[scores["row"]].to_numpy()
    if "row" in scores:
        scores.index = labels_at(problem.source.index, scores["row"].to_numpy())
    converged = bool(results.metrics["holdout_rhat"] <= RHAT_LIMIT and results.metrics["holdout_ess"] >= ESS_LIMIT)
    if not converged:
        warnings.warn("NOT CONVERGED: the chains disagree on the hold-out score. Do not rely on it.", stacklevel=3)
    values = scores["log_score"]
    totals = (values - values.mean()).groupby(units).sum()
    error = math.sqrt(len(totals) * totals.var()) / len(values)
    return HoldoutScore(float(values.mean()), error, converged, scores, fit)


def _groups_of(table: Table, by: list[str]) -> pd.Series:
    """Each row's, by its position. Rows with a missing value make a group of their own."""
    table.require_columns(by)
    labels = pd.DataFrame({name: read_identifiers(table, name) for name in by}, table.position)
    joined = labels.astype(object).fillna("missing").agg(":".join, axis=1)
    return joined.reindex(range(table.rows_read))

"""Average effects as pairs of covariate tables, whose expected responses are compared."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import is_factor
from torchbnp.data.structures.design import Design
from torchbnp.models.probit.fitted import Fitted
from torchbnp.models.probit.latent import Latent
from torchbnp.posterior.bands import band_table

PER_UNIT = "per unit"
MOST_AVERAGED = 1000  # distinct rows; beyond this, evenly spaced observations stand for all


class Contrast(NamedTuple):
    covariate: str
    description: str
    before: Floats  # standard terms: (row, term)
    after: Floats
    weights: Floats  # (row,)


def average_effects(fitted: Fitted, interval: float) -> pd.DataFrame:
    data, tables = fitted.problem.data, []
    for outcome, (column, design) in enumerate(zip(fitted.problem.columns, data.designs, strict=True)):
        places = data.places(design)
        for covariate, description, before, after, weights in contrasts(design, data.covariates):
            terms = torch.zeros(2 * len(weights), len(data.terms), dtype=torch.float64)
            terms[:, places] = torch.from_numpy(np.vstack([before, after]))
            kept = fitted.affordable(len(terms) * 5)
            change = _mean_slope if description == PER_UNIT else _mean_difference
            evaluate = partial(change, terms[: len(weights)], terms[len(weights) :], outcome, torch.tensor(weights))
            effect = fitted.latent(kept).in_chunks(evaluate, len(weights))
            labels = {"response": column.name, "covariate": covariate}
            table = band_table(effect, labels, interval, fitted.draws.weighting(kept))
            tables.append(table.assign(contrast=description))
    if not tables:
        raise InputError("the model has no covariates, so it has no effects")
    table = pd.concat(tables, ignore_index=True)
    return table[list(dict.fromkeys(["response", "covariate", "mean", "sd", *table]))]


def contrasts(design: Design, covariates: pd.DataFrame) -> Iterator[Contrast]:
    """Each level of a discrete covariate against its first, and the slope of any other."""
    if not design.columns:
        return
    shares = covariates[design.columns].groupby(design.columns, observed=True).size()
    if len(shares) > MOST_AVERAGED:
        spaced = shares.cumsum().searchsorted((np.arange(MOST_AVERAGED) + 0.5) * shares.sum() / MOST_AVERAGED)
        shares = shares.iloc[spaced] * 0 + 1
    rows, weights = shares.index.to_frame(index=False), shares.to_numpy() / shares.sum()

    def terms(name: str, values: object) -> Floats:
        return design.matrix(rows.assign(**{name: values}).astype(covariates[design.columns].dtypes))

    for name in design.columns:
        column = covariates[name]
        if design.is_discrete(name, column):
            first, *others = column.drop_duplicates().sort_values()
            for level in others:
                shown, reference = (each if is_factor(column) else f"{each:g}" for each in (level, first))
                label = name if len(others) == 1 else f"{name}[{shown}]"
                yield Contrast(label, f"{shown} against {reference}", terms(name, first), terms(name, level), weights)
        else:
            low, high = column.min(), column.max()  # a spline ends with the data
            before, after = ((rows[name] + side * 1e-4 * (high - low)).clip(low, high) for side in (-1, 1))
            slopes = weights / (after - before).to_numpy()
            yield Contrast(name, PER_UNIT, terms(name, before), terms(name, after), slopes)


def _mean_difference(before: Tensor, after: Tensor, outcome: int, weights: Tensor, latent: Latent) -> Tensor:
    return (latent.expected(after, outcome) - latent.expected(before, outcome)) @ weights


def _mean_slope(before: Tensor, after: Tensor, outcome: int, weights: Tensor, latent: Latent) -> Tensor:
    """As `_mean_difference`, for terms that hardly differ."""
    return latent.slopes((before + after) / 2, after - before, outcome) @ weights

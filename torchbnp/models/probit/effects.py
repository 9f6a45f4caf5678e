"""Average effects as pairs of covariate tables, whose expected responses are compared."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import is_factor
from torchbnp.data.structures.design import Design

PER_UNIT = "per unit"
MOST_AVERAGED = 1000  # distinct rows; beyond this, evenly spaced observations stand for all


class Contrast(NamedTuple):
    covariate: str
    description: str
    before: Floats  # standard terms: (row, term)
    after: Floats
    weights: Floats  # (row,)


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

"""Predictions for a model that defines only its likelihood. A fit is `Any` here, since it is the fit that calls this.

The predictive distribution of a response is found by evaluating the likelihood in narrow cells. They begin over the
fitted responses' range, and spread outwards until they hold nearly all the probability.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import read_covariates_like
from torchbnp.data.structures.records import Records
from torchbnp.data.structures.regression import RegressionData
from torchbnp.data.structures.row_labels import aligned_with

DRAWS = 400
CELLS, OUTER_CELLS, MOST_CELLS = 256, 64, 16_384  # over the fitted range, in each span beyond it, and at the finest
LARGEST_CELL = 0.1  # its probability, beyond which finer cells are tried
WIDENINGS = 12  # each of which doubles the reach
LEFT_OUT, TOLERANCE = 1e-4, 5e-3  # of a row's probability: what may lie beyond the cells, and the error in its total


class Cells(NamedTuple):
    edges: Floats  # (cell + 1,)
    masses: Floats  # (row, cell)


def predict_from_likelihood(fit: Any, data: Any, interval: float) -> pd.DataFrame:
    if not 0 < interval < 1:
        raise InputError(f"interval should be between 0 and 1, got {interval}")
    table = Table.of(data)
    fitted = fit.problem.whole
    labels = table.row_labels.to_flat_index()
    if isinstance(fitted, RegressionData):
        found = _response_table(fit, read_covariates_like(table, fitted.frame), interval)
        found.insert(0, "row", labels)
    elif isinstance(fitted, Records):
        table.require_columns([column.name for column in fitted.columns])
        rows = fitted.read_like(table)
        kept = fit.likelihood_draws(rows)
        densities = torch.cat(list(fit.likelihood_blocks(rows, kept)), 2).exp()
        found = fit.draws.bands(densities, {"row": labels}, interval, kept)
    else:
        raise InputError(f"define {type(fit).__name__}.predict, since its data are a {type(fitted).__name__}")
    return aligned_with(found, table.row_labels)


def _response_table(fit: Any, covariates: pd.DataFrame, interval: float) -> pd.DataFrame:
    response = fit.problem.whole.response
    column = response.columns[0]
    if len(response.columns) > 1 or not column.is_linear:
        raise InputError(f"define {type(fit).__name__}.predict, since its response is not one continuous column")
    # Whole numbers may have probabilities, or a density that is wide enough for its values at them to serve as such.
    is_whole = bool((response.recorded % 1 == 0).all())
    for on_whole_numbers, cells in _attempts(is_whole, float(np.ptp(response.recorded))):
        found = _covering(fit, covariates, cells, on_whole_numbers)
        totals = found.masses.sum(1)
        is_fine = cells == MOST_CELLS or found.masses.max() < LARGEST_CELL
        if is_fine and (np.abs(totals - 1) < TOLERANCE).all():
            return _summarised(found, on_whole_numbers, interval)
    worst = totals[np.abs(totals - 1).argmax()]
    raise InputError(
        f"cannot predict: over the values of '{column.name}', a row's likelihood sums to {worst:.3g} and not to 1. "
        f"Either {type(fit).__name__}.row_log_likelihoods leaves out a constant, or the row is far beyond the data. "
        "A model can also define its own predict"
    )


def _attempts(is_whole: bool, span: float) -> Iterator[tuple[bool, int]]:
    """Whether to take whole numbers alone, and in how many cells. A narrow distribution needs the finer ones."""
    if is_whole and span < MOST_CELLS:
        yield True, MOST_CELLS
    cells = CELLS
    while cells <= MOST_CELLS:
        yield False, cells
        cells *= 8


def _covering(fit: Any, covariates: pd.DataFrame, cells: int, on_whole_numbers: bool) -> Cells:
    """A row takes no further span once it has its probability, since its formula may not hold beyond its support."""
    recorded = fit.problem.whole.response.recorded
    margin = 0.5 if on_whole_numbers else 0.0
    low = recorded.min() - margin
    high = recorded.max() + margin
    reach = (high - low) / 4
    found = _evaluated(fit, covariates, _edges(low, high, cells, on_whole_numbers), on_whole_numbers)
    for _ in range(WIDENINGS):
        step = np.ceil(reach) if on_whole_numbers else reach
        for start, end in _next_spans(found.edges, step, zero=-margin):
            is_short = found.masses.sum(1) < 1 - LEFT_OUT
            if not is_short.any():
                return found
            edges = _edges(start, end, cells * OUTER_CELLS // CELLS, on_whole_numbers)
            masses = np.zeros((len(covariates), len(edges) - 1))
            try:
                masses[is_short] = _evaluated(fit, covariates[is_short], edges, on_whole_numbers).masses
            except ValueError:  # a Pyro distribution refuses values outside its support
                continue
            found = _joined(found, Cells(edges, masses))
        reach *= 2
    return found


def _next_spans(edges: Floats, step: float, zero: float) -> list[tuple[float, float]]:
    """One on either side. The lower stops at zero first, where many distributions end."""
    lowest = max(edges[0] - step, zero) if edges[0] > zero else edges[0] - step
    return [(edges[-1], edges[-1] + step), (lowest, edges[0])]


def _edges(start: float, end: float, cells: int, on_whole_numbers: bool) -> Floats:
    if on_whole_numbers:
        return np.unique(np.round(np.linspace(start, end, cells + 1) + 0.5)) - 0.5
    return np.linspace(start, end, cells + 1)


def _evaluated(fit: Any, covariates: pd.DataFrame, edges: Floats, on_whole_numbers: bool) -> Cells:
    """The predictive density in the middle of each cell, times its width."""
    fitted = fit.problem.whole
    middles = (edges[1:] + edges[:-1]) / 2
    if on_whole_numbers:
        middles = np.floor(middles)
    values = np.tile(middles, len(covariates))[:, None]
    columns = tuple(replace(each, declared=type(each.declared)(type="continuous")) for each in fitted.response.columns)
    response = Records(columns, values, np.zeros(values.shape, np.int8), np.arange(len(values)))
    repeated = covariates.iloc[np.arange(len(covariates)).repeat(len(middles))].reset_index(drop=True)
    kept = fit.draws.thinned(DRAWS)
    weights = fit.draws.weights(kept)
    blocks = fit.likelihood_blocks(replace(fitted, response=response, frame=repeated), kept)
    densities = torch.cat([weights @ block.flatten(0, 1).double().exp().nan_to_num(posinf=0) for block in blocks])
    return Cells(edges, densities.numpy().reshape(len(covariates), -1) * np.diff(edges))


def _joined(first: Cells, second: Cells) -> Cells:
    left, right = (first, second) if first.edges[0] < second.edges[0] else (second, first)
    return Cells(np.concatenate([left.edges, right.edges[1:]]), np.hstack([left.masses, right.masses]))


def _summarised(found: Cells, on_whole_numbers: bool, interval: float) -> pd.DataFrame:
    shares = found.masses / found.masses.sum(1, keepdims=True)
    levels = [(1 - interval) / 2, (1 + interval) / 2, 0.5]
    quantiles = np.array([np.interp(levels, [0, *row.cumsum()], found.edges) for row in shares])
    lower, upper, median = (np.round(quantiles) + 0.0 if on_whole_numbers else quantiles).T
    mean = shares @ ((found.edges[1:] + found.edges[:-1]) / 2)
    return pd.DataFrame({"mean": mean, "lower": lower, "upper": upper, "median": median})

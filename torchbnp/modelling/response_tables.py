"""Results at given rows, for any `Regressor`. `ResponseFit` describes each."""

from collections.abc import Callable, Mapping
from typing import Any, get_args

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import describe_rows, representative_rows
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.distributions.responses import Responses
from torchbnp.modelling.model import MOST_SIMULATED_ROWS
from torchbnp.modelling.regressor import AnyGroups, Groups, Kind, Regressor
from torchbnp.posterior.bands import with_negligible
from torchbnp.posterior.pointwise import row_blocks

CURVE_POINTS, PREDICTIVE_DRAWS = 30, 500

Summary = Callable[[Responses], Tensor]


def require_among(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise InputError(f"{name} should be {', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}, got {value!r}")


def link_of(responses: Responses) -> Tensor:
    if responses.link is None:
        raise InputError("this model has no single linear predictor; ask for kind='mean'")
    return responses.link


def evaluate(
    regressor: Regressor, summary: Summary, rows: pd.DataFrame, groups: AnyGroups, kept: slice, width: int = 1
) -> Tensor:
    """In blocks of bounded memory: (chain, draw, row, ...). width: the values that it gives for each row."""
    if groups not in ("named", "centred"):
        require_among("groups", groups, get_args(Groups))
    blocks = row_blocks(len(rows), (regressor.cells_per_row + width) * len(regressor.draws.weights(kept)))
    return torch.cat([summary(regressor.responses(rows.iloc[block], groups, kept)) for block in blocks], 2)


def distinct_rows(rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """With the place of each row among them."""
    if rows.columns.empty:
        return rows.iloc[:1], np.zeros(len(rows), int)
    places = rows.groupby(list(rows), observed=True, dropna=False, sort=False).ngroup().to_numpy()
    return rows.iloc[np.unique(places, return_index=True)[1]], places


def predict(regressor: Regressor, data: Any, kind: Kind, groups: Groups, interval: float) -> pd.DataFrame:
    """Only distinct rows are predicted, so identical ones agree even where the result is simulated."""
    require_among("kind", kind, get_args(Kind))
    require_among("groups", groups, get_args(Groups))
    table, kept, rng = _table_of(data), regressor.draws.thinned(regressor.most_draws), Generator().manual_seed(0)
    rows = regressor.read(table)
    distinct, places = distinct_rows(rows)
    levels = regressor.column.labels if kind == "probability" else []
    parts = []
    for block in row_blocks(
        len(distinct), (regressor.cells_per_row + len(levels)) * len(regressor.draws.weights(kept))
    ):
        responses = regressor.responses(distinct.iloc[block], groups, kept)
        values = _predicted(responses, kind, len(regressor.column.labels), rng)
        lines = {"level": (levels or ["failure", "success"]) * len(block)} if kind == "probability" else {"line": block}
        bands = regressor.draws.bands(values, lines, interval, kept)
        if kind == "response":  # the mean needs no simulation
            bands["mean"] = (regressor.draws.weights(kept) @ responses.recorded_mean().flatten(0, 1)).numpy()
        parts.append(bands.drop(columns="line", errors="ignore"))
    bands = pd.concat(parts, ignore_index=True)
    width = len(bands) // len(distinct)
    labels = pd.DataFrame({"row": table.row_labels.to_flat_index(), **regressor.labels_of(rows, groups)})
    lines = bands.iloc[(width * places[:, None] + np.arange(width)).ravel()].reset_index(drop=True)
    labels = labels.iloc[np.repeat(np.arange(len(rows)), width)].reset_index(drop=True)
    return aligned_with(pd.concat([labels, lines], axis=1), table.row_labels)


def _predicted(responses: Responses, kind: Kind, levels: int, rng: Generator) -> Tensor:
    if kind == "response":
        return responses.sample(rng) + (levels > 2)  # levels are numbered from 1, as for the mean
    if kind == "link":
        return link_of(responses)
    return responses.mean() if kind == "mean" else responses.probabilities()


def conditional_mean(
    regressor: Regressor, covariate: str, at: Mapping[str, Any] | None, values: Any, kind: str, groups: Groups | None,
    interval: float,
) -> pd.DataFrame:  # fmt: skip
    require_among("kind", kind, ("mean", "link"))
    along, rows = regressor.along(covariate, at, values, CURVE_POINTS)
    kept = regressor.draws.thinned(regressor.most_draws)
    summary = link_of if kind == "link" else lambda responses: responses.mean()
    labels = {"variable": regressor.column.name, "covariate": covariate, "value": np.asarray(along)}
    return regressor.draws.bands(evaluate(regressor, summary, rows, groups or "named", kept), labels, interval, kept)


def cdf(
    regressor: Regressor, data: Any, values: np.ndarray, groups: Groups | None, is_upper: bool, interval: float
) -> pd.DataFrame:
    """Without data, at a few rows that stand for the fitted ones, and by default for no group."""
    if not len(values) or not np.isfinite(values).all():
        raise InputError("'values' should be one or more finite numbers")
    groups = groups or ("none" if data is None else "fitted")
    if data is None:
        patterns = representative_rows(regressor.fitted[regressor.covariates])
        table = Table(patterns.assign(**{k: v for k, v in regressor.typical().items() if k not in patterns}))
    else:
        table = _table_of(data)
    rows, kept = regressor.read(table), regressor.draws.thinned(regressor.most_draws)
    below = evaluate(regressor, lambda each: each.cdf(torch.from_numpy(values)), rows, groups, kept, len(values))
    labels = pd.DataFrame(
        {"row": table.row_labels.to_flat_index(), "pattern": describe_rows(rows[regressor.covariates])}
    )
    labels = labels.merge(pd.DataFrame({"value": values}), "cross")
    return with_negligible(regressor.draws.bands(1 - below if is_upper else below, labels, interval, kept))


def sample_predictive(regressor: Regressor, data: Any, count: int, groups: Groups, seed: int) -> pd.Series:
    """Every row of one data set comes from the same posterior draw, chosen at random."""
    require_among("groups", groups, get_args(Groups))
    rows = regressor.fitted if data is None else regressor.read(_table_of(data))
    if not isinstance(count, int | np.integer) or not 1 <= count * len(rows) <= MOST_SIMULATED_ROWS:
        raise InputError(f"count should be a whole number from 1, and count × rows at most {MOST_SIMULATED_ROWS:,}")
    rng, sets = Generator().manual_seed(seed), list[Tensor]()
    kept = regressor.draws.thinned(min(max(count, 100), max(8, 2**25 // (regressor.cells_per_row * len(rows)))))
    weights = regressor.draws.weights(kept)
    while (lacking := count - sum(map(len, sets))) > 0:
        values = regressor.responses(rows, groups, kept, rng).sample(rng).flatten(0, 1)
        if regressor.draws.weighting():  # few enough that a draw is rarely chosen twice
            sets.append(values[torch.multinomial(weights, min(lacking, len(weights) // 4 + 1), True, generator=rng)])
        else:
            sets.append(values[torch.randperm(len(values), generator=rng)[:lacking]])
    return pd.Series(regressor.column.labelled(torch.cat(sets).flatten().numpy()), name=regressor.column.name)


def predictive_distribution(regressor: Regressor, data: Any, groups: Groups) -> Distribution:
    require_among("groups", groups, get_args(Groups))
    kept = regressor.draws.thinned(PREDICTIVE_DRAWS)
    responses = regressor.responses(regressor.read(_table_of(data)), groups, kept)
    return responses.distribution(regressor.draws.weights(kept))


def _table_of(data: Any) -> Table:
    table = Table.of(data)
    if not len(table.frame):
        raise InputError("the new data have no rows")
    return table

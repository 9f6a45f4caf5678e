"""Differences in a response, averaged over the fitted rows, for any `Regressor`. `ResponseFit` describes each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.column_types import code_key
from torchbnp.modelling.regressor import AnyGroups, Regressor
from torchbnp.modelling.response_tables import distinct_rows, evaluate, link_of, require_among

PER_UNIT = "per unit"
MOST_AVERAGED = 500  # distinct rows under every draw
CORRECTING_DRAWS = 32
MOST_PAIRED = 12  # levels; with more, each is set against the first alone
STEP = 1e-4  # of a covariate's range, either way, for its slope

AtRows = Callable[[pd.DataFrame, slice], Tensor]


def average_effects(regressor: Regressor, groups: AnyGroups, interval: float) -> pd.DataFrame:
    if not regressor.covariates:
        raise InputError("the model has no covariates, so it has no effects")
    kept = regressor.draws.thinned(regressor.most_draws)
    names, descriptions, effects = zip(*_effects(regressor, groups, kept), strict=True)
    labels = {"response": regressor.column.name, "covariate": names}
    table = regressor.draws.bands(torch.stack(effects, 2), labels, interval, kept).assign(contrast=descriptions)
    return table[list(dict.fromkeys(["response", "covariate", "mean", "sd", *table]))]


def contrasts(
    regressor: Regressor, name: str, levels: Sequence[Any] | None, reference: Any, at: Mapping[str, Any] | None,
    kind: str, groups: AnyGroups, interval: float,
) -> pd.DataFrame:  # fmt: skip
    require_among("kind", kind, ("mean", "link", "ratio"))
    chosen = _chosen_levels(regressor, name, levels)
    if reference is not None:
        (first,) = _chosen_levels(regressor, name, [reference])
        chosen = [first, *(level for level in chosen if level != first)]
    if len(chosen) < 2:
        raise InputError(f"a contrast needs two different levels of '{name}'")
    rows, kept = regressor.fitted, regressor.draws.thinned(regressor.most_draws)
    for other, value in (at or {}).items():
        if other == name:
            raise InputError(f"'{name}' cannot be held fixed by 'at' and vary as well")
        rows = regressor.with_value(rows, other, *_chosen_levels(regressor, other, [value]))

    has_ratios = kind == "ratio" and regressor.ratio_measure() is not None
    on_link = kind == "link" or has_ratios
    averages = [_average_at(regressor, rows, name, level, on_link, groups, kept) for level in chosen]
    is_paired = reference is None and len(chosen) <= MOST_PAIRED
    pairs = list(combinations(range(len(chosen)), 2)) if is_paired else [(0, j) for j in range(1, len(chosen))]
    before, after = (torch.stack([averages[pair[side]] for pair in pairs], 2) for side in (0, 1))
    values = (after - before).exp() if has_ratios else after / before if kind == "ratio" else after - before
    labels = {
        "response": regressor.column.name,
        "covariate": name,
        "level": [chosen[j] for _, j in pairs],
        "reference": [chosen[i] for i, _ in pairs],
    }
    measures = {"mean": "difference of means", "link": "difference of links", "ratio": "ratio of means"}
    is_above = regressor.draws.weights(kept) @ (after > before).flatten(0, 1).double()
    table = regressor.draws.bands(values, labels, interval, kept)
    return table.assign(
        probability_above=is_above.numpy().round(12),
        measure=regressor.ratio_measure() if has_ratios else measures[kind],
    )


def _effects(regressor: Regressor, groups: AnyGroups, kept: slice) -> Iterator[tuple[str, str, Tensor]]:
    """Each level of a discrete covariate against its first, and the slope of any other."""
    for name in regressor.covariates:
        if not regressor.is_discrete(name):
            rows = regressor.fitted.dropna(subset=name)
            yield name, PER_UNIT, _average(regressor, rows, _slopes(regressor, name, groups), kept)
            continue
        first, *others = _chosen_levels(regressor, name, None)
        baseline = _average_at(regressor, regressor.fitted, name, first, False, groups, kept)
        for level in others:
            effect = _average_at(regressor, regressor.fitted, name, level, False, groups, kept) - baseline
            label = name if len(others) == 1 else f"{name}[{_shown(level)}]"
            yield label, f"{_shown(level)} against {_shown(first)}", effect


def _slopes(regressor: Regressor, name: str, groups: AnyGroups) -> AtRows:
    low, high = regressor.fitted[name].min(), regressor.fitted[name].max()  # a spline ends with the data

    def at_rows(rows: pd.DataFrame, kept: slice) -> Tensor:
        ends = [(rows[name] + side * STEP * (high - low)).clip(low, high) for side in (-1, 1)]
        before, after = (
            evaluate(regressor, lambda each: each.mean(), regressor.with_value(rows, name, end), groups, kept)
            for end in ends
        )
        return (after - before) / torch.tensor((ends[1] - ends[0]).to_numpy())

    return at_rows


def _average_at(
    regressor: Regressor, rows: pd.DataFrame, name: str, level: Any, on_link: bool, groups: AnyGroups, kept: slice
) -> Tensor:
    def at_rows(own: pd.DataFrame, own_draws: slice) -> Tensor:
        return evaluate(regressor, link_of if on_link else lambda each: each.mean(), own, groups, own_draws)

    return _average(regressor, regressor.with_value(rows, name, level), at_rows, kept)


def _average(regressor: Regressor, rows: pd.DataFrame, at_rows: AtRows, kept: slice) -> Tensor:
    """Over the rows: (chain, draw). Of many, a fixed sample stands for all, and a few draws correct for the rest."""
    distinct, places = distinct_rows(rows)
    shares = torch.from_numpy(np.bincount(places) / len(rows))
    if len(distinct) <= MOST_AVERAGED:
        return at_rows(distinct, kept) @ shares
    sample = np.random.default_rng(0).choice(len(rows), MOST_AVERAGED, replace=False)
    few = regressor.draws.thinned(CORRECTING_DRAWS)
    of_all = at_rows(distinct, few)
    missed = (of_all @ shares - of_all[..., places[sample]].mean(2)).flatten()
    return at_rows(rows.iloc[sample], kept).mean(2) + regressor.draws.weights(few) @ missed


def _chosen_levels(regressor: Regressor, name: str, levels: Sequence[Any] | None) -> list[Any]:
    """As they stand in the data. A number may be any, unless the column enters by its levels."""
    column = regressor.values_of(name)
    known = column.dropna().drop_duplicates().sort_values().tolist()
    is_discrete = regressor.is_discrete(name)
    if levels is None:
        if not is_discrete:
            raise InputError(
                f"'{name}' is a number; give the values to compare, as in levels=[{known[0]:g}, {known[-1]:g}]"
            )
        return known
    by_key = {code_key(level): level for level in known} | {level: level for level in known}
    chosen = []
    for level in [levels] if isinstance(levels, str) or np.ndim(levels) == 0 else levels:
        key = level if level in by_key else code_key(level)
        if key not in by_key and (is_discrete or not isinstance(key, float)):
            raise InputError(f"'{name}' has no level '{level}'; {suggestion(str(level), map(_shown, known))}")
        chosen.append(by_key.get(key, key))
    return list(dict.fromkeys(chosen))


def _shown(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)

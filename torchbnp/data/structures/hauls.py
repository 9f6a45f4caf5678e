"""How a survey's fish were sampled: the haul that each came from, and how much of the catch it stands for."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import read_identifiers
from torchbnp.data.structures.survey import NO_HAUL, Survey

_LIKE_A_HAUL = re.compile(r"(?i)\s*(haul|tow|trawl)[ _.]?(no|nr|num|number|id)?\s*")


def read_hauls(table: Table, survey: Survey, names: Sequence[str]) -> tuple[NDArray[np.int64], list[str]]:
    """Each row's haul, numbered from 0. The same label in another period is another haul.

    table: the survey's rows.
    """
    table.require_columns(names)
    own = [name for name in names if name.casefold() != survey.time.casefold()]
    codes = np.column_stack([survey.period, *(read_identifiers(table, name).codes for name in own)])
    known, haul = (codes >= 0).all(1), np.full(len(survey), NO_HAUL)
    haul[known] = np.unique(codes[known], axis=0, return_inverse=True)[1].ravel()
    listed = ", ".join(names)
    if not known.any():
        raise InputError(f"{table.source}: no row has a value in all of sampling_unit ({listed})")
    if known.all() and haul.max() < len(np.unique(survey.period)):
        within = " in each period" * bool(survey.time)
        raise InputError(
            f"{table.source}: sampling_unit ({listed}) makes one haul of all the fish{within}, so nothing shows how "
            "hauls differ. Add the column that numbers them, or leave it out"
        )
    if known.all():
        return haul, []
    periods = np.unique(survey.period[~known])
    when = f", in {', '.join(map(str, survey.times[periods[:6]]))}{', …' * (len(periods) > 6)}" * bool(survey.time)
    return haul, [
        f"{len(np.unique(survey.position[~known])):,} row(s) have no haul ({listed}){when}. They are kept, and each of "
        "their fish counts as a haul of its own. If they were caught together, their bands are too narrow."
    ]


def unused_haul_warnings(table: Table) -> list[str]:
    """For a model that was given no `sampling_unit`."""
    return [
        f"Column '{name}' seems to number the hauls. Fish of one haul are alike, so the bands may be too narrow unless "
        f"you set model.sampling_unit to {name}."
        for name in table.frame.columns
        if _LIKE_A_HAUL.fullmatch(str(name))
    ][:1]


def read_weights(table: Table, name: str) -> Floats:
    weights = table.numbers(name)
    table.require(name, ~np.isnan(weights), "is not a sampling weight: it is missing")
    table.require(name, weights >= 0, "is not a sampling weight: it is negative")
    if not weights.any():
        raise InputError(f"{table.source}: the sampling weights in column '{name}' are all 0")
    return weights


def weights_from_measured(
    survey: Survey, lengths: Floats, is_aged: NDArray[np.bool_], is_measured: NDArray[np.bool_]
) -> Floats:
    """Each fish that was only measured is shared among its period's aged fish of the nearest length."""
    weights = np.where(is_measured, 0.0, 1.0)
    for period in np.unique(survey.period[is_aged]):
        aged, measured = (np.flatnonzero(rows & (survey.period == period)) for rows in (is_aged, is_measured))
        classes, own = np.unique(lengths[aged], return_inverse=True)
        nearest = np.searchsorted((classes[1:] + classes[:-1]) / 2, lengths[measured])
        weights[aged] += (np.bincount(nearest, minlength=len(classes)) / np.bincount(own))[own]
    return weights


def held_hauls(
    survey: Survey, eligible: NDArray[np.bool_], fraction: float, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """The rows of a share of the hauls that have `eligible` rows, spread evenly over the periods."""
    units = survey.units()
    hauls = pd.DataFrame({"unit": units, "period": survey.period})[eligible].drop_duplicates().sort_values("unit")
    hauls = hauls.assign(chance=rng.random(len(hauls))).sort_values(["period", "chance"])
    passed = np.floor(rng.random() + fraction * np.arange(len(hauls) + 1))
    return np.isin(units, hauls["unit"][np.diff(passed) > 0])


def effective_weights(weights: Floats, cell: NDArray[np.int64]) -> Floats:
    """Rescaled so that each cell's sum is its effective sample size, (Σw)² / Σw² (Kish)."""
    totals, squares = np.bincount(cell, weights), np.bincount(cell, weights**2)
    return weights * np.divide(totals, squares, out=np.zeros_like(totals), where=squares > 0)[cell]

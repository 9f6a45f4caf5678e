"""A regression's opening sentences, which speak of covariates and not of the terms that stand for them."""

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from torchbnp.data.structures.columns import Column
from torchbnp.reporting.results import Tables
from torchbnp.reporting.words import clearest, estimate, mean_of, number

MOST_CURVES = 2


def effects_in_words(tables: Tables, response: Column, curved: Collection[str], subject: str | None = None) -> str:
    """curved: the covariates to describe by their curves. subject: what the mean is of, if not the response."""
    if "average_effects" not in tables:
        rows = tables["variance_components"].head(3).to_dict("records") if "variance_components" in tables else []
        each = "; ".join(f"{row['parameter']}, {estimate(row)}" for row in rows)
        return f"The parts of the variation in {response.name}: {each}." if each else ""
    subject = subject or (mean_of(response) if len(response.labels) == 2 else f"the mean of {mean_of(response)}")
    effects, curves = tables["average_effects"], tables.get("conditional_mean")
    sentences: list[str] = []
    for name, curve in curves.groupby("covariate", sort=False) if curves is not None else ():
        if name in curved and len(sentences) < MOST_CURVES:
            sentences.append(f"Along {name}, {subject} {_course(curve)}.")
            effects = effects[effects["covariate"] != name]
    if len(effects):
        each = "; ".join(f"{_covariate(row)} ({row['contrast']}), {estimate(row)}" for row in clearest(effects))
        sentences.append(f"The clearest average effects on {subject}: {each}.")
    return " ".join(sentences)


def at_medians(ratios: pd.DataFrame) -> pd.DataFrame:
    """For showing them. A ratio's mean is pulled up by its long tail, and is not the inverse of its inverse's."""
    return ratios.assign(mean=ratios["median"])


def term_in_words(term: str) -> str:
    """From C(dose)[T.2.0] to dose 2."""
    plain = re.sub(r"\bC\((\w+)\)", r"\1", term)
    return re.sub(r"\[(?:T\.)?([^]]*?)(?:\.0)?]", r" \1", plain)


def _course(curve: pd.DataFrame) -> str:
    """Its ends, and a peak or a trough whose band is clear of both."""
    curve = curve.reset_index(drop=True)
    ends = curve.iloc[[0, -1]]
    turns = [curve["mean"].idxmax()] * bool(curve["lower"].max() > ends["upper"].max())
    turns += [curve["mean"].idxmin()] * bool(curve["upper"].min() < ends["lower"].min())
    points = curve.loc[sorted({0, *turns, len(curve) - 1})].to_dict("records")
    return "goes from " + " to ".join(f"{estimate(row)} at {number(row['value'])}" for row in points)


def _covariate(row: dict[Any, Any]) -> str:
    """Without the level, which the contrast names."""
    level = row["contrast"].partition(" against ")[0]
    return row["covariate"].removesuffix(f"[{level}]")

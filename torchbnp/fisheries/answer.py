"""The sentences with which a survey's report opens."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from torch import Tensor

from torchbnp.data.structures.survey import Survey
from torchbnp.fisheries.exhibits import with_interval
from torchbnp.posterior.bands import band_table
from torchbnp.reporting.results import Tables
from torchbnp.reporting.words import estimate, listed

ThresholdDraws = Callable[[int, str, float], Tensor]  # of a period, a covariate and a probability: (chain, draw)


def answer(survey: Survey, tables: Tables, draws: ThresholdDraws, interval: float) -> str:
    """Where half are mature in the last period with data, and how that has changed since the first."""
    answered = survey.period[survey.answered]
    first, last = int(answered.min()), int(answered.max())
    if "thresholds" not in tables:
        return _shares(survey, tables["level_shares"], dict.fromkeys([first, last]))
    table = tables["thresholds"]
    probability = min(table["probability"].unique(), key=lambda each: abs(each - 0.5))
    table = table[table["probability"] == probability]
    early, late = ({row["covariate"]: row for row in _at(table, survey.times[p])} for p in (first, last))

    when = f"In {survey.times[last]}, " if survey.time else ""
    places = listed([_place(name, row) for name, row in late.items()])
    sentences = [f"{when}{probability:.0%} {_are_mature(survey)} {places}."]
    changes = [
        _change(name, early[name], draws(last, name, probability) - draws(first, name, probability), interval)
        for name in late
        if first < last and early[name]["status"] == late[name]["status"] == "estimated"
    ]
    if changes:
        sentences.append(f"Since {survey.times[first]}, {listed(changes)}.")
    if any(survey.column(name).is_age for name in late):
        sentences.append("Ages are exact, so half a year above recorded ones.")
    return " ".join(sentences)


def _are_mature(survey: Survey) -> str:
    response = survey.columns[-1]
    if (
        str(response.labels[0]).casefold() == "immature"
        or response.name.casefold() == "mat"
        or "matur" in response.name.casefold()
    ):
        return "of the fish were mature"
    return f"were past level {response.labels[0]} of {response.name}"


def _place(name: str, row: Mapping[Any, Any]) -> str:
    if row["status"] == "estimated":
        return f"at {name} {with_interval(row['mean'], row['lower'], row['upper'])}"
    side = "below" if row["status"] == "below_data" else "above"
    return f"somewhere {side} {name} {row['limit']:g}, where the data end"


def _change(name: str, start: Mapping[Any, Any], change: Tensor, interval: float) -> str:
    """Over the draws that cross in both periods."""
    row = band_table(change[change.isfinite()][None, :, None], {"of": name}, interval).iloc[0]
    by = with_interval(row["mean"], row["lower"], row["upper"], start["mean"], "+")
    return f"that {name} has changed by {by}"


def _shares(survey: Survey, shares: pd.DataFrame, periods: Mapping[int, None]) -> str:
    response = survey.columns[-1]
    shares = shares[(shares["variable"] == response.name) & (shares["level"] == response.labels[0])]
    ends = [f"{estimate(row)} in {row['time']}" for period in periods for row in _at(shares, survey.times[period])]
    return f"The share at level {response.labels[0]} of {response.name} was {listed(ends)}."


def _at(table: pd.DataFrame, time: Any) -> list[dict[Any, Any]]:
    return list(table[table["time"] == time].to_dict("records"))

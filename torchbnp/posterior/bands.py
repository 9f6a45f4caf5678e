"""Posterior means, equal-tailed bands and diagnostics, as tidy tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.inference.diagnostics import VALUES_PER_CHUNK, diagnose
from torchbnp.ops.runtime.threads import thread_map
from torchbnp.ops.summaries.mixing.reference import sorted_quantile
from torchbnp.posterior.table_draws import note_draws
from torchbnp.posterior.weighting import Weighting

RHAT_LIMIT = 1.05
ESS_LIMIT = 100  # in the bulk and in the tails
NEGLIGIBLE = 0.001  # a probability's distance from 0 or 1
DIAGNOSTICS = ["rhat", "ess", "ess_tail"]
_GRIDS = ["value", "other_value", "first_value", "second_value"]  # the columns along which a density goes


def band_table(
    draws: Tensor, axes: Mapping[str, Any], interval: float, weighting: Weighting | None = None
) -> pd.DataFrame:
    """One row per quantity of `draws` (chain, draw, *axes). An axis given as a single value labels every row.

    An infinite draw stands for an event that did not happen. It is ranked last for the diagnostics, and is left out
    of the mean, sd and band, which then describe the draws in which the event did happen.
    """
    if not 0 < interval < 1:
        raise InputError(f"interval should be between 0 and 1, got {interval}")
    labels = [values if np.ndim(values) else [values] for values in axes.values()]
    index = np.indices([len(values) for values in labels]).reshape(len(labels), -1)
    table = pd.DataFrame({name: pd.Index(values)[i] for name, values, i in zip(axes, labels, index, strict=True)})

    flat = draws.reshape(*draws.shape[:2], -1)
    chunks = flat.flatten(0, 1).T.split(max(1, VALUES_PER_CHUNK // math.prod(draws.shape[:2])))
    if weighting:
        parts = thread_map(lambda chunk: weighting.summarise(chunk.double().contiguous(), interval), chunks)
        table = table.assign(**{name: torch.cat([part[name] for part in parts]).numpy() for name in parts[0]})
        return note_draws(table, flat, weighting.weights)
    mean, lower, upper, sd = torch.cat([_location_and_spread(chunk, interval) for chunk in chunks], 1)
    diagnostics = diagnose(flat)
    columns = {"mean": mean, "lower": lower, "upper": upper, "rhat": diagnostics.rhat, "sd": sd} | diagnostics._asdict()
    return note_draws(table.assign(**{name: values.numpy() for name, values in columns.items()}), flat, None)


def labelled_bands(
    draws: Tensor, labels: pd.DataFrame, interval: float, weighting: Weighting | None = None
) -> pd.DataFrame:
    """`band_table` for quantities that are no product of axes: each has a row of `labels`."""
    bands = band_table(draws, {"index": range(len(labels))}, interval, weighting).drop(columns="index")
    return pd.concat([labels.reset_index(drop=True), bands], axis=1)


def _location_and_spread(draws: Tensor, interval: float) -> Tensor:
    values = np.array(draws.numpy(), np.float64, order="C")  # NumPy sorts and sums such rows several times as fast
    values.sort(-1)
    ordered = torch.from_numpy(values)
    tail = (1 - interval) / 2
    mean = ordered.mean(1)
    spread = torch.linalg.vector_norm(ordered - mean[:, None], dim=1) / math.sqrt(values.shape[1] - 1)
    spread = spread.masked_fill((ordered[:, 0] == ordered[:, -1]) & (values.shape[1] > 1), 0)  # the mean may be rounded
    result = torch.stack([mean, sorted_quantile(ordered, tail), sorted_quantile(ordered, 1 - tail), spread])
    for row in ordered[:, -1].isposinf().nonzero().flatten():
        finite = ordered[row][ordered[row].isfinite()]
        result[:, row] = _location_and_spread(finite[None], interval)[:, 0] if len(finite) else math.nan
    return result


def with_negligible(probabilities: pd.DataFrame) -> pd.DataFrame:
    """Mark the bands that lie next to 0 or 1. They keep their diagnostics, but the verdict passes over them."""
    is_extreme = (probabilities["upper"] < NEGLIGIBLE) | (probabilities["lower"] > 1 - NEGLIGIBLE)
    return probabilities.assign(negligible=is_extreme)


def with_negligible_densities(table: pd.DataFrame) -> pd.DataFrame:
    """Likewise those under a thousandth of their own curve's peak."""
    labels = table.columns[: table.columns.get_loc("mean")].difference(_GRIDS)
    peaks = table.groupby([0 * table.index, *(table[name] for name in labels)], dropna=False, observed=True)["mean"]
    return table.assign(negligible=table["mean"] < NEGLIGIBLE * peaks.transform("max"))


def until_of(run: Mapping[str, Any]) -> list[str]:
    """The tables that alone decided when it stopped, if any did."""
    return (run.get("stopped_by") == "converged" and run.get("until")) or []


def is_diagnosed(table: pd.DataFrame) -> bool:
    return {"rhat", "ess"} <= set(table)


@dataclass(frozen=True)
class Convergence:
    """The verdict over every reported value. Values that never vary have no diagnostics and count for nothing."""

    converged: bool
    max_rhat: float
    median_rhat: float
    min_ess: float
    min_ess_tail: float
    worst_rhat: str  # where the largest R-hat is
    worst_ess: str
    tables: dict[str, dict[str, Any]]  # each one's own verdict and extremes

    @classmethod
    def of(cls, tables: Mapping[str, pd.DataFrame]) -> "Convergence":
        diagnosed = {name: _judged(table) for name, table in tables.items() if is_diagnosed(table)}
        values = pd.concat({name: table.reindex(columns=DIAGNOSTICS) for name, table in diagnosed.items()})
        rhat, ess = values["rhat"], values["ess"]
        judged = bool(rhat.notna().any() and ess.notna().any())
        each = {name: _extremes(table.reindex(columns=DIAGNOSTICS)) for name, table in diagnosed.items()}
        if not judged:
            each = {name: extremes | {"converged": False} for name, extremes in each.items()}
            return cls(False, math.nan, math.nan, math.nan, math.nan, "", "", each)

        def describe(name: str, row: int) -> str:
            table = tables[name]
            labels = table.loc[
                row, table.columns[: table.columns.get_loc("mean" if "mean" in table else "probability")]
            ].dropna()
            words = (
                f"{key} {value:.6g}" if isinstance(value, float) else f"{key} {value}" for key, value in labels.items()
            )
            return f"{name}: {', '.join(words)}"

        places: dict[str, Any] = {"worst_rhat": describe(*rhat.idxmax()), "worst_ess": describe(*ess.idxmin())}
        return cls(**_extremes(values), **places, median_rhat=rhat.median(), tables=each)

    def warning(self, budget_minutes: float | None = None, in_python: bool = False, until: Sequence[str] = ()) -> str:
        """`budget_minutes` or `until` is given if that is what ended the run."""
        if until:
            remedy = f"The run stopped once it had {', '.join(until)}, as 'until' asked. For the others, "
            remedy += "fit.extend() samples on." if in_python else "--resume can raise sampler.draws."
        elif in_python:
            remedy = f"The run used up its {budget_minutes:g} minutes. " if budget_minutes else ""
            remedy += "fit.extend() samples on; or raise " + (
                "max_minutes." if budget_minutes else "draws or thin, or give no lengths."
            )
        elif budget_minutes is None:
            remedy = "Raise sampler.draws, which --resume can do, or sampler.thin; or give no lengths, and the run "
            remedy += "chooses its own."
        else:
            remedy = f"The run used up its {budget_minutes:g} minutes. --resume carries it on, or raise "
            remedy += "sampler.max_minutes."
        if math.isnan(self.max_rhat):
            return f"NOT CONVERGED: there are too few draws to judge convergence. {remedy}"
        passed = [name for name, table in self.tables.items() if table["converged"]]
        failed = [name for name in self.tables if name not in passed]
        tail = f", or {self.min_ess_tail:.0f} in the tails" if self.min_ess_tail < self.min_ess else ""
        advice = "Do not report these results."
        if passed:
            advice = f"Do not report these tables: {', '.join(failed)}. These have converged: {', '.join(passed)}."
        return (
            f"NOT CONVERGED: the largest R-hat is {self.max_rhat:.3f} ({self.worst_rhat}) and the smallest effective "
            f"sample size is {self.min_ess:.0f} ({self.worst_ess}){tail}; they should be at most {RHAT_LIMIT} and at "
            f"least {ESS_LIMIT}. {advice} {remedy}"
        )


def _judged(table: pd.DataFrame) -> pd.DataFrame:
    """Without its negligible values, unless it has no others."""
    if "negligible" not in table or table["negligible"].all():
        return table
    return table[~table["negligible"].astype(bool)]


def _extremes(values: pd.DataFrame) -> dict[str, Any]:
    rhat, bulk, tail = values["rhat"].max(), values["ess"].min(), values["ess_tail"].min()
    converged = not (rhat > RHAT_LIMIT or bulk < ESS_LIMIT or tail < ESS_LIMIT)
    return {"converged": converged, "max_rhat": rhat, "min_ess": bulk, "min_ess_tail": tail}

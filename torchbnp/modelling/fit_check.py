"""The check that every run makes: whether data simulated from the fit look like the data, in a few plain respects.

A fit is `Any` here, since it is the fit that calls this.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbnp.data.structures.columns import Column, Floats

REPLICATES, FEWEST_REPLICATES, MOST_ROWS = 200, 32, 400_000  # the last in all the replicates together
FEWEST_DRAWS = 400  # a shorter run is a glimpse, and says that it has not converged
# A statistic must lie beyond all the replicates, and this far from their median, or large data would always fail.
LEAST_SHARE_GAP, LEAST_SPREAD_RATIO = 0.1, 1.5

OTHER_REMEDY = "Try a transformation of it, a mixture in place of a normal, or a further covariate."


class Misfit(NamedTuple):
    statistic: str
    observed: float
    replicated: Floats
    is_share: bool

    @property
    def is_far(self) -> bool:
        if self.replicated.min() <= self.observed <= self.replicated.max():
            return False
        usual = float(np.median(self.replicated))
        if self.is_share:
            return abs(self.observed - usual) > LEAST_SHARE_GAP
        return max(self.observed, usual) > LEAST_SPREAD_RATIO * min(self.observed, usual)


def fit_warnings(fit: Any) -> list[str]:
    """At most one for each modelled column."""
    records = fit.problem.records
    count = max(FEWEST_REPLICATES, min(REPLICATES, MOST_ROWS // len(records)))
    replicates = fit.replicate(fit.draws.thinned(count), torch.Generator().manual_seed(0))
    if replicates is None:
        return []
    replicates, warnings = replicates.reshape(-1, *replicates.shape[2:]), []
    for j, column in enumerate(records.columns[: replicates.shape[2]]):
        # Leaving out censored rows would select the others by their values.
        rows = ~np.isnan(records.recorded[:, j]) & np.isfinite(replicates[..., j]).any(0)
        if rows.any() and not records.censoring[:, j].any():
            found = _statistics(column, records.recorded[rows, j], replicates[:, rows, j])
            warnings += [_warning(column, misfit) for misfit in found if misfit.is_far][:1]
    return warnings


def _statistics(column: Column, observed: Floats, replicates: Floats) -> Iterator[Misfit]:
    values, counts = np.unique(observed, return_counts=True)
    # A replicate is not rounded, so it stands for the nearest value that could have been recorded.
    step = column.step or (np.diff(values).min() if len(values) > 1 and not column.labels else 1.0)
    commonest = values[counts.argmax()]
    for value in dict.fromkeys([commonest, *[0.0] * (not column.labels and 0 in values)]):
        shown = column.labels[int(value)] if column.labels else f"{value:g}"
        shares = (np.abs(replicates - value) <= step / 2).mean(1)
        if (observed == value).sum() > 2:
            yield Misfit(f"the share of its values that are {shown}", (observed == value).mean(), shares, True)
    if not column.labels:
        spreads = _spread(np.round((replicates - commonest) / step) * step)
        yield Misfit("its mean distance from its median", float(_spread(observed)), spreads, False)


def _spread(values: Floats) -> Floats:
    return np.abs(values - np.median(values, -1, keepdims=True)).mean(-1)


def _warning(column: Column, misfit: Misfit) -> str:
    remedy = column.heap_remedy if misfit.is_share and column.heap_remedy else OTHER_REMEDY
    return (
        f"POOR FIT: the model does not reproduce column '{column.name}'. In the data {misfit.statistic} is "
        f"{misfit.observed:.3g}, and in {len(misfit.replicated)} data sets simulated from the fit it is from "
        f"{misfit.replicated.min():.3g} to {misfit.replicated.max():.3g}. {remedy}"
    )

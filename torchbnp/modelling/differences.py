"""Differences between the groups of a run with `by`. Each group is fitted alone, so their draws are independent."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

COLUMNS = ["group", "other", "table", "quantity", "mean", "lower", "upper", "converged"]
PAIRED_DRAWS = 4000
MOST_PAIRED_GROUPS = 12  # with more, each is set against the first alone
LEAST_DEFINED = 0.5  # the share of the draws in which a difference must exist


class Compared(NamedTuple):
    """Some quantities of a table, whose values mean the same in any group."""

    table: str
    labels: pd.DataFrame
    draws: Tensor  # (chain, draw, quantity); not finite where the quantity does not exist


class GroupDraws(NamedTuple):
    name: str
    converged: dict[str, bool]  # by table
    draws: pd.DataFrame  # a column for each table and quantity

    @classmethod
    def of(
        cls, name: str, number: int, compared: Iterable[Compared], weights: Tensor, converged: dict[str, bool]
    ) -> "GroupDraws":
        """Resampled by their weights, and shuffled by the group's number, since all groups share one seed."""
        rng = np.random.default_rng(number)
        places = (rng.random() + np.arange(PAIRED_DRAWS)) / PAIRED_DRAWS
        columns: dict[tuple[str, str], Any] = {}
        for each in compared:
            draws = each.draws.flatten(0, 1).float()
            own = weights if len(weights) == len(draws) else torch.full((len(draws),), 1 / len(draws))
            chosen = np.searchsorted(own.cumsum(0).numpy(), rng.permutation(places)).clip(max=len(draws) - 1)
            names = [(each.table, _quantity(row)) for row in each.labels.to_dict("records")]
            columns |= dict(zip(names, draws[chosen].T.numpy(), strict=True))
        return cls(name, converged, pd.DataFrame(columns))


def differences(groups: Sequence[GroupDraws], interval: float) -> pd.DataFrame:
    """`group` minus `other`, for every quantity that both have."""
    pairs = combinations(groups, 2) if len(groups) <= MOST_PAIRED_GROUPS else ((groups[0], g) for g in groups[1:])
    rows = []
    for group, other in pairs:
        for table, quantity in filter(set(other.draws).__contains__, group.draws):
            with np.errstate(invalid="ignore"):
                gap = group.draws[table, quantity].to_numpy(float) - other.draws[table, quantity].to_numpy(float)
            gap = gap[np.isfinite(gap)]
            if len(gap) >= LEAST_DEFINED * PAIRED_DRAWS:
                band = np.quantile(gap, [(1 - interval) / 2, (1 + interval) / 2])
                converged = group.converged[table] and other.converged[table]
                rows.append([group.name, other.name, table, quantity, gap.mean(), *band, converged])
    return pd.DataFrame(rows, columns=COLUMNS)


def _quantity(labels: dict[Any, Any]) -> str:
    if list(labels) == ["parameter"]:
        return str(labels["parameter"])
    return ", ".join(
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in labels.items()
    )

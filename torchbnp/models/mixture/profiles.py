"""What the rows of each cluster look like."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.modelling.draws import Draws
from torchbnp.models.mixture.clustering import Clustering, fixed_sample
from torchbnp.posterior.partitions import Integers
from torchbnp.reporting.results import Exhibit

MOST_PRINTED = 8
COLUMNS = ["cluster", "size", "share", "certainty", "variable", "mean", "sd", "level", "level_share", "missing"]
MOST_AVERAGED, MOST_LEVELS_PRINTED = 100_000, 6


def profiles(records: Records, clusters: Integers, certainty: Floats) -> pd.DataFrame:
    """clusters, certainty: of each row."""
    lines = []
    for cluster, rows in records.frame().reset_index(drop=True).groupby(clusters):
        own = {"cluster": cluster, "size": len(rows), "share": len(rows) / len(records)}
        own["certainty"] = certainty[rows.index].mean()
        for column in records.columns:
            values = rows[column.name]
            line = own | {"variable": column.name, "missing": int(values.isna().sum())}
            if not column.labels:
                line |= {"mean": values.mean(), "sd": values.std()}
            elif values.notna().any():
                shares = values.value_counts(normalize=True)
                line |= {"level": str(shares.index[0]), "level_share": shares.iloc[0]}
            lines.append(line)
    return pd.DataFrame(lines, columns=COLUMNS)


def summaries(records: Records, clustering: Clustering, draws: Draws, loss: str, interval: float) -> pd.DataFrame:
    """In each draw a cluster has the rows of the components that are mostly its own, with Rubin's (1981) weights."""
    rows = fixed_sample(len(records), MOST_AVERAGED)
    kept, partition = clustering.affordable(len(rows)), clustering.estimate(loss)
    members, count = clustering.clusters_of(rows, loss, kept), int(partition.max()) + 1
    weights = np.random.default_rng(0).standard_exponential(members.shape)
    sampled = _means(records.select(rows), members, weights, count)
    observed = _means(records, partition[None], np.ones((1, len(records))), count)[0]
    lines: list[tuple[str, Any]] = [("share of rows", None)]
    for column in records.columns:
        lines += [(column.name, level) for level in column.labels] or [(column.name, None)]
    labels = pd.DataFrame({"cluster": np.arange(count) + 1}).merge(
        pd.DataFrame(lines, None, ["variable", "level"], object), "cross"
    )
    # Where a draw has none of a cluster's rows, the cluster's values count as an event that did not happen.
    values = torch.from_numpy(np.nan_to_num(sampled, nan=np.inf)).unflatten(0, (draws.posterior.sizes["chain"], -1))
    return draws.bands(values, labels, interval, kept).assign(observed=observed.ravel())


def with_intervals(table: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    """The `profiles`, with the `summaries` of each line's mean or level, and with every level's share in words."""
    estimates = estimates.assign(level=estimates["level"].map(str, na_action="ignore"))
    keys = ["cluster", "variable", "level"]
    own = estimates[[*keys, "mean", "lower", "upper"]].rename(columns={"mean": "estimate"})
    shares = estimates.dropna(subset=["level", "observed"]).groupby(keys[:2])[["level", "observed"]]
    words = {key: "; ".join(f"{level} {share:.0%}" for level, share in rows.to_numpy()) for key, rows in shares}
    table = table.astype({"level": object}).merge(own.astype({"level": object}), "left", keys)
    return table.assign(levels=[words.get(key) for key in zip(table["cluster"], table["variable"], strict=True)])


def _means(records: Records, members: Integers, weights: Floats, count: int) -> Floats:
    """Each cluster's share, and then each column's mean or its levels' shares: (draw, cluster, line)."""
    cells = np.where(members < 0, count, members) + (count + 1) * np.arange(len(members))[:, None]

    def sums(values: Floats, levels: Integers | int = 0, size: int = 1) -> Floats:
        totals = np.bincount(
            (cells * size + levels).ravel(), (weights * values).ravel(), len(cells) * (count + 1) * size
        )
        return totals.reshape(len(cells), count + 1, size)[:, :count].astype(float)

    parts = [sums(np.ones(1)) / weights.sum(1)[:, None, None]]
    for column, recorded in zip(records.columns, records.recorded.T, strict=True):
        is_known, known = 1.0 * ~np.isnan(recorded), np.nan_to_num(recorded)
        totals = sums(is_known, known.astype(np.int64), len(column.labels)) if column.labels else sums(known)
        with np.errstate(invalid="ignore"):
            parts.append(totals / sums(is_known))
    return np.concatenate(parts, 2)


def profile_exhibit(table: pd.DataFrame) -> Exhibit:
    columns = {}
    for cluster, rows in list(table.groupby("cluster"))[:MOST_PRINTED]:
        first = rows.iloc[0]
        size, certainty = f"{first['size']:,} ({first['share']:.0%})", f"{first['certainty']:.0%}"
        columns[f"cluster {cluster}"] = [size, certainty, *(_in_words(row) for _, row in rows.iterrows())]
    caption = (
        "Of the best single partition by the variation of information. Each cell has its rows' mean and sd, or their "
        "levels' shares. Censored values count at their limits. Certainty is the posterior mean share of a member's "
        "component that is of the same cluster. The table cluster_summaries has intervals."
    )
    if table["cluster"].max() > MOST_PRINTED:
        caption += f" These are the largest {MOST_PRINTED} of {table['cluster'].max()} clusters."
    names = ["rows", "certainty", *table["variable"].unique()]
    return Exhibit("partition", "Profiles of the clusters", caption, pd.DataFrame({"": names} | columns))


def _in_words(row: pd.Series) -> str:
    if isinstance(levels := row.get("levels"), str) and levels.count("%") <= MOST_LEVELS_PRINTED:
        return levels
    if isinstance(row["level"], str):
        return f"{row['level']} ({row['level_share']:.0%})"
    if np.isnan(row["mean"]):
        return "missing"
    return f"{row['mean']:.4g}" + ("" if np.isnan(row["sd"]) else f" ± {row['sd']:.3g}")

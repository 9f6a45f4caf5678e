"""What the rows of each cluster look like."""

import numpy as np
import pandas as pd

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.posterior.partitions import Integers
from torchbnp.reporting.results import Exhibit

MOST_PRINTED = 8
COLUMNS = ["cluster", "size", "share", "certainty", "variable", "mean", "sd", "level", "level_share", "missing"]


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


def profile_exhibit(table: pd.DataFrame) -> Exhibit:
    columns = {}
    for cluster, rows in list(table.groupby("cluster"))[:MOST_PRINTED]:
        first = rows.iloc[0]
        size, certainty = f"{first['size']:,} ({first['share']:.0%})", f"{first['certainty']:.0%}"
        columns[f"cluster {cluster}"] = [size, certainty, *(_in_words(row) for _, row in rows.iterrows())]
    caption = (
        "Of the best single partition by the variation of information. Each cell has its rows' mean and sd, or their "
        "commonest level and its share. Censored values count at their limits. Certainty is the posterior mean share "
        "of a member's component that is of the same cluster."
    )
    if table["cluster"].max() > MOST_PRINTED:
        caption += f" These are the largest {MOST_PRINTED} of {table['cluster'].max()} clusters."
    names = ["rows", "certainty", *table["variable"].unique()]
    return Exhibit("partition", "Profiles of the clusters", caption, pd.DataFrame({"": names} | columns))


def _in_words(row: pd.Series) -> str:
    if isinstance(row["level"], str):
        return f"{row['level']} ({row['level_share']:.0%})"
    if np.isnan(row["mean"]):
        return "missing"
    return f"{row['mean']:.4g}" + ("" if np.isnan(row["sd"]) else f" ± {row['sd']:.3g}")

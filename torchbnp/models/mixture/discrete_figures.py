"""The figures of a mixture's counts, nominal columns and groups."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbnp.data.structures.records import Records
from torchbnp.plots import panels
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, Kinds, band_caption, charts_of
from torchbnp.plots.forest import forest
from torchbnp.plots.groups import Overlay, overlaid

MOST_GROUPS_LISTED = 40

Tables = Mapping[str, pd.DataFrame]

OVERLAYS = (
    Overlay("density", "Density in each group", "value", ("variable",)),
    Overlay("count_probabilities", "Probability of each count in each group", "value", ("variable",)),
    Overlay("conditional_mean", "Conditional mean in each group", "value", ("variable", "covariate")),
)


def charts(records: Records, tables: Tables, interval: float) -> Iterator[Chart]:
    bands = band_caption(interval)
    kinds: Kinds = {
        "count_probabilities": ("Probability of each count", bands, partial(_counts, records)),
        "regression": (
            "The response by each other column",
            f"{bands} The rest are integrated out.",
            partial(_regression, records),
        ),
    }
    return charts_of(kinds, tables)


def group_charts(tables: Tables, interval: float) -> Iterator[Chart]:
    for overlay in (each for each in OVERLAYS if each.table in tables):
        groups = list(tables[overlay.table].groupby("group", sort=False))
        caption = band_caption(interval) + f" These are the first {len(COLOURS)} groups." * (len(groups) > len(COLOURS))
        shown = {str(name): rows for name, rows in groups[: len(COLOURS)]}
        yield Chart(overlay.table, overlay.title, caption, partial(overlaid, overlay, shown))
    titles = {"group_weights": "Each group's weight on each cluster", "level_shares": "Share at each level"}
    for name in (each for each in titles if each in tables):
        table = tables[name][tables[name]["group"].isin(tables[name]["group"].unique()[:MOST_GROUPS_LISTED])]
        panel = (
            "cluster " + table["cluster"].astype(str)
            if "cluster" in table
            else table["variable"] + " " + table["level"].astype(str)
        )
        yield Chart(
            name, titles[name], band_caption(interval), partial(forest, "panel", "group", table.assign(panel=panel))
        )


def _counts(records: Records, table: pd.DataFrame) -> Figure:
    figure, groups = panels.panels_by(table, "variable", "probability")
    for axes, name, rows in groups:
        shares = pd.Series(records.midpoints(name)).value_counts(normalize=True).reindex(rows["value"], fill_value=0)
        axes.bar(rows["value"], shares, color="0.85", label="data")
        panels.draw_intervals(axes, rows["value"], rows, MAIN_COLOUR, "posterior")
    return panels.add_legend(figure)


def _regression(records: Records, table: pd.DataFrame) -> Figure:
    response = records.column(table["variable"].iloc[0])
    label = f"probability of each {response.name}" if response.labels else f"mean {response.name}"
    figure, groups = panels.panels_by(table, "covariate", label)
    for axes, name, rows in groups:
        has_levels = bool(records.column(name).labels)
        if response.labels:
            panels.draw_levels(axes, rows, response, has_levels)
        elif has_levels:
            panels.draw_labelled_intervals(axes, rows["value"], rows, MAIN_COLOUR)
        else:
            panels.draw_band(axes, np.asarray(rows["value"], float), rows, MAIN_COLOUR, "")
    return panels.add_legend(figure)

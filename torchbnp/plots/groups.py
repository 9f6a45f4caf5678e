"""Figures that set the groups of a run side by side."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbnp.plots import panels
from torchbnp.plots.chart import Chart, band_caption, colour

MOST_PANELS = 36

ByGroup = Mapping[str, pd.DataFrame]


class Overlay(NamedTuple):
    """Where a table has these columns, each group's values of `mean` run along `x`, in a panel for each of `keys`."""

    table: str
    title: str
    x: str
    keys: tuple[str, ...]
    as_curves: bool = True


OVERLAYS = (
    Overlay("ogive", "Share past the first level at each recorded age", "age", ("time",)),
    Overlay("thresholds", "Thresholds", "time", ("covariate", "probability"), as_curves=False),
    Overlay("level_shares", "Share at each level", "time", ("variable", "level"), as_curves=False),
    Overlay("density", "Density", "value", ("variable",)),
    Overlay("conditional_mean", "Conditional mean", "value", ("variable", "covariate")),
)


def group_charts(tables: Mapping[str, ByGroup], interval: float) -> Iterator[Chart]:
    """tables: each table's name, and under it each group's."""
    caption = f"{band_caption(interval)} Each group was fitted on its own."
    for overlay in OVERLAYS:
        groups = tables.get(overlay.table, {})
        keys = [overlay.x, *overlay.keys]
        if groups and all(set(keys) <= set(table) and not table.duplicated(keys).any() for table in groups.values()):
            yield Chart(overlay.table, overlay.title, caption, partial(overlaid, overlay, groups))
    yield Chart("estimates", "Estimates", caption, partial(_estimates, tables["estimates"]))


def overlaid(overlay: Overlay, groups: ByGroup) -> Figure:
    keys = list(overlay.keys)
    found = pd.concat(groups.values())[keys].drop_duplicates()
    found = found.sort_values("time") if "time" in keys else found
    shown = found.iloc[np.unique(np.linspace(0, len(found) - 1, MOST_PANELS).round().astype(int))]
    titles = [", ".join(map(str, values)) for values in shown.itertuples(index=False)]
    across = 6 if len(titles) > 9 else 3
    figure, grid = panels.panel_grid(titles, overlay.x, shared=False, most_across=across)
    for axes, (_, panel) in zip(grid, shown.iterrows(), strict=True):
        for index, (name, table) in enumerate(groups.items()):
            rows, shade = table[(table[keys] == panel).all(axis=1)], colour(index, len(groups))
            if overlay.as_curves:
                panels.draw_band(axes, rows[overlay.x].astype(float), rows, shade, name)
            else:
                panels.tick_periods(axes, pd.concat([each[overlay.x] for each in groups.values()]))
                places = panels.on_time_axis(axes, rows[overlay.x])
                step = np.diff(places).min() if len(places) > 1 else 1
                panels.draw_intervals(axes, places + 0.5 * step * index / len(groups), rows, shade, name)
    return panels.add_legend(figure)


def _estimates(groups: ByGroup) -> Figure:
    names = list(dict.fromkeys(name for table in groups.values() for name in table["parameter"]))[:MOST_PANELS]
    figure, grid = panels.panel_grid(names, shared=False, most_across=4)
    for axes, parameter in zip(grid, names, strict=True):
        for index, (name, table) in enumerate(groups.items()):
            rows = table[table["parameter"] == parameter]
            panels.draw_intervals(axes, np.full(len(rows), index), rows, colour(index, len(groups)), name)
        axes.set(xticks=[], xlim=(-1, len(groups)))
    return panels.add_legend(figure)

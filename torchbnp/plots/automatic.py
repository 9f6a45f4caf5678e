"""A figure for any table of bands, for models that draw none of their own."""

from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from torchbnp.plots import panels
from torchbnp.plots.chart import MAIN_COLOUR, Chart, band_caption
from torchbnp.plots.forest import MOST_PANELS, forest

FEWEST_ON_CURVE, MOST_IN_FOREST = 5, 60


def charts_of_bands(tables: Mapping[str, pd.DataFrame], interval: float) -> Iterator[Chart]:
    """The last column before `mean` runs along a panel, and any earlier ones tell the panels apart."""
    for name, table in tables.items():
        if name == "estimates" or not {"mean", "lower", "upper"} <= set(table) or table.columns[0] == "mean":
            continue
        *outer, inner = table.columns[: table.columns.get_loc("mean")]
        titles = [", ".join(f"{key} {value}" for key, value in row.items()) for _, row in table[outer].iterrows()]
        rows = table.assign(_panel=titles)
        is_curve = pd.api.types.is_numeric_dtype(rows[inner]) and rows[inner].nunique() >= FEWEST_ON_CURVE
        title = name.replace("_", " ").capitalize()
        caption = band_caption(interval)
        if len(set(titles)) > MOST_PANELS or (not is_curve and rows[inner].nunique() > MOST_IN_FOREST):
            caption += " The table has more than is shown."
        if is_curve:
            yield Chart(name, title, caption, partial(_curves, inner, rows))
        else:
            shown = rows[rows[inner].isin(rows[inner].unique()[:MOST_IN_FOREST])]
            yield Chart(name, title, caption, partial(forest, "_panel", inner, shown, zero=False))


def _curves(along: str, table: pd.DataFrame) -> Figure:
    groups = dict(list(table.groupby("_panel", sort=False))[:MOST_PANELS])
    figure, grid = panels.panel_grid(list(groups), along, shared=False, most_across=3)
    for axes, rows in zip(grid, groups.values(), strict=True):
        rows = rows.sort_values(along)
        panels.draw_band(axes, rows[along], rows, MAIN_COLOUR, "")
    return figure

"""Figures of tables of densities."""

import pandas as pd
from matplotlib.figure import Figure

from torchbnp.plots import panels
from torchbnp.plots.chart import MAIN_COLOUR


def marginal_densities(table: pd.DataFrame) -> Figure:
    figure, groups = panels.panels_by(table, "variable", "density")
    for axes, _, rows in groups:
        panels.draw_band(axes, rows["value"], rows, MAIN_COLOUR, "")
        axes.set_ylim(bottom=0)
    return panels.add_legend(figure)


def density_contours(table: pd.DataFrame) -> Figure:
    """The mean beside the band's ends, each shaded on its own scale."""
    names = {"lower": "lower end", "mean": "posterior mean", "upper": "upper end"}
    titles = [f"{title}, which peaks at {table[name].max():.3g}" for name, title in names.items()]
    figure, grid = panels.panel_grid(titles, table["variable"].iloc[0], table["other_variable"].iloc[0])
    for axes, name in zip(grid, names, strict=True):
        panels.draw_surface(axes, table.assign(mean=table[name]), "value", "other_value", table[name].max() or 1)
        if "truth" in table:
            truth = table.pivot(index="other_value", columns="value", values="truth")
            heights = [share * table["truth"].max() for share in (0.05, 0.3)]
            axes.contour(truth.columns, truth.index, truth, heights, colors="black", linewidths=0.7, linestyles="--")
    return figure

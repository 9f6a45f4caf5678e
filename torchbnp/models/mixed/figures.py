"""The figures of a linear mixed model, drawn from its tables."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbnp.plots import panels
from torchbnp.plots.chart import MAIN_COLOUR, Chart, Kinds, band_caption, charts_of
from torchbnp.plots.densities import density_contours, marginal_densities
from torchbnp.plots.forest import forest

MOST_SEPARATE = 12


def charts(tables: Mapping[str, pd.DataFrame], interval: float) -> Iterator[Chart]:
    bands = band_caption(interval)
    kinds: Kinds = {
        "fixed_effects": ("Fixed effects", bands, _fixed),
        "density": (
            "Densities of the random effects and the errors",
            f"{bands} Each has mean zero.",
            marginal_densities,
        ),
        "joint_density": ("Joint density of the random effects", bands, density_contours),
        "subject_effects": ("Subject effects", f"{bands} Each panel is in its own order.", _subjects),
        "fitted": ("Residuals", "Observed minus the posterior mean of the subject's expected value.", _residuals),
    }
    return charts_of(kinds, tables)


def _fixed(table: pd.DataFrame) -> Figure:
    """Terms differ in their units, so each has its own axis while they are few."""
    if len(table) <= MOST_SEPARATE:
        return forest("term", "name", table.assign(name=""), zero=False)
    return forest("name", "term", table.assign(name=""))


def _subjects(table: pd.DataFrame) -> Figure:
    groups = dict(list(table.groupby("term", sort=False)))
    figure, grid = panels.panel_grid(list(groups), "subjects, by their effect", "effect", shared=False, most_across=2)
    for axes, rows in zip(grid, groups.values(), strict=True):
        axes.axhline(0, color="0.6", linewidth=0.6)
        panels.draw_intervals(axes, np.arange(len(rows)) + 1, rows.sort_values("mean"), MAIN_COLOUR, "")
    return figure


def _residuals(table: pd.DataFrame) -> Figure:
    figure, (axes,) = panels.panel_grid([""], "fitted", "residual")
    axes.axhline(0, color="0.6", linewidth=0.6)
    axes.plot(table["mean"], table["observed"] - table["mean"], ".", color=MAIN_COLOUR, alpha=0.5)
    return figure

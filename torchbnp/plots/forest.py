"""Estimates with long names, one under another."""

import math
import textwrap
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbnp.plots.chart import MAIN_COLOUR, Chart
from torchbnp.plots.panels import WIDTH

MOST_ACROSS, MOST_PANELS, MOST_LINES, LONGEST_NAME = 3, 12, 25, 45


def forest(panel: str, name: str, table: pd.DataFrame, zero: bool = True) -> Figure:
    """A panel for each value of the column `panel`, with a line for each value of the column `name`."""
    groups, names = list(table.groupby(panel, sort=False))[:MOST_PANELS], pd.Index(table[name].unique())
    down = math.ceil(len(groups) / MOST_ACROSS)
    across, labels = math.ceil(len(groups) / down), [str(each)[:LONGEST_NAME] for each in names]
    each_height = 0.24 * len(names) + 0.3
    height = 0.6 + down * (each_height + 0.6)
    figure = Figure((WIDTH, height))
    grid = figure.add_gridspec(
        down, across, left=(0.4 + 0.075 * max(map(len, labels))) / WIDTH, right=1 - 0.3 / WIDTH,
        bottom=0.4 / height, top=1 - 0.8 / height, wspace=0.12, hspace=0.6 / each_height,
    )  # fmt: skip
    for index, (title, rows) in enumerate(groups):
        axes, places = figure.add_subplot(grid[divmod(index, across)], title=str(title)), names.get_indexer(rows[name])
        if zero:
            axes.axvline(0, color="0.6", linewidth=0.6)
        axes.hlines(places, rows["lower"], rows["upper"], color=MAIN_COLOUR, linewidth=2, alpha=0.55)
        axes.plot(rows["mean"], places, "o", color=MAIN_COLOUR, markersize=4)
        if "truth" in rows:
            axes.plot(rows["truth"], places, "x", color="black", markersize=4)
        axes.set_yticks(np.arange(len(names)), labels if index % across == 0 else [""] * len(names))
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=5)
    return figure


def forests(table: pd.DataFrame, panel: str, name: str, reference: float, label: str = "") -> Figure:
    """Panels one under another, each with its own lines and its own axis. reference: the value of no effect."""
    groups = [(title, rows.head(MOST_LINES)) for title, rows in table.groupby(panel, sort=False)][:MOST_PANELS]
    heights = [0.22 * len(rows) + 0.1 for _, rows in groups]
    height, longest = 1.25 + sum(heights) + 0.62 * (len(groups) - 1), min(table[name].str.len().max(), LONGEST_NAME)
    figure = Figure((WIDTH, height))
    grid = figure.add_gridspec(
        len(groups), 1, height_ratios=heights, left=(0.5 + 0.075 * longest) / WIDTH, right=1 - 0.3 / WIDTH,
        bottom=0.5 / height, top=1 - 0.75 / height, hspace=0.62 / np.mean(heights),
    )  # fmt: skip
    for index, (title, rows) in enumerate(groups):
        axes, places = figure.add_subplot(grid[index], title=str(title)), np.arange(len(rows))
        axes.axvline(reference, color="0.6", linewidth=0.6)
        axes.hlines(places, rows["lower"], rows["upper"], color=MAIN_COLOUR, linewidth=2, alpha=0.55)
        axes.plot(rows["mean"], places, "o", color=MAIN_COLOUR, markersize=4)
        axes.set_yticks(places, rows[name].str[:LONGEST_NAME])
        axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel(label)
    return figure


def comparison_chart(table: pd.DataFrame) -> Chart:
    gap, reach = table["difference"], 2 * table["difference_se"]
    rows = table.assign(title="LPML less the best model's", mean=gap, lower=gap - reach, upper=gap + reach)
    caption = "Log pseudo Bayes factors against the best model, with two standard errors either way."
    return Chart("comparison", "Models by LPML", caption, partial(forest, "title", "run", rows))


def wrapped(title: str) -> str:
    """For a narrow panel."""
    return "\n".join(textwrap.wrap(title, 36, max_lines=2, placeholder=" …"))

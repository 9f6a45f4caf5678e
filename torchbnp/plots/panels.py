"""Grids of small panels, and the marks that go in them."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike, NDArray

from torchbnp.data.structures.columns import Column
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, colour, line_of, marker_of

WIDTH = 11.0  # inches
MOST_VECTOR_POINTS = 200_000


def panel_grid(
    titles: Sequence[str],
    x_label: str = "",
    y_label: str = "",
    *,
    shared: bool = True,
    most_across: int = 6,
    height: float = 3.4,
) -> tuple[Figure, list[Axes]]:
    """Shared panels are labelled at the grid's edges only; the caller gives them the same limits.

    `height` is the most that a row of panels takes, in inches.
    Margins are fixed in inches, since automatic layout and linked axes take longer than the drawing.
    """
    down = math.ceil(len(titles) / most_across)
    across = math.ceil(len(titles) / down)
    height = 1.25 + down * min(height, (8.6 if shared else 8.0) / across + 0.3)
    figure = Figure((WIDTH, height))
    grid = figure.add_gridspec(
        down, across, left=0.85 / WIDTH, right=1 - 0.2 / WIDTH, bottom=0.6 / height, top=1 - 0.95 / height,
        wspace=0.1 if shared else 0.25, hspace=0.26 if shared else 0.42,
    )  # fmt: skip
    panels = []
    for index, title in enumerate(titles):
        axes = figure.add_subplot(grid[divmod(index, across)], title=title)
        for axis, ticks in ((axes.xaxis, max(4, 12 // across)), (axes.yaxis, 4)):
            axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
            axis.set_label_coords(0, 0)  # unused, and placing it automatically is slow
        if shared:
            axes.tick_params(labelleft=index % across == 0, labelbottom=index + across >= len(titles))
        panels.append(axes)
    figure.supxlabel(x_label, y=0.1 / height, size=10)
    figure.supylabel(y_label, x=0.1 / WIDTH, size=10)
    return figure, panels


def panels_by(table: pd.DataFrame, key: str, y_label: str) -> tuple[Figure, list[tuple[Axes, str, pd.DataFrame]]]:
    """One panel for each column named in `key`, with that name under it."""
    groups = dict(list(table.groupby(key, sort=False)))
    figure, grid = panel_grid([""] * len(groups), y_label=y_label, shared=False, most_across=3)
    for axes, name in zip(grid, groups, strict=True):
        label_below(axes, name)
    return figure, [(axes, *group) for axes, group in zip(grid, groups.items(), strict=True)]


def label_below(axes: Axes, text: str) -> None:
    axes.annotate(text, (0.5, 0), (0, -20), "axes fraction", "offset points", ha="center", va="top", size=10)


def add_legend(figure: Figure) -> Figure:
    """One entry for each distinct label in any panel, in a row under the title."""
    entries = {
        label: mark for axes in figure.axes for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    corner = (0.08 / WIDTH, 1 - 0.3 / figure.get_figheight())
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="upper left", bbox_to_anchor=corner, ncols=7)
    return figure


def on_time_axis(axes: Axes, times: ArrayLike) -> NDArray[np.float64]:
    """The positions of periods. Those labelled by dates also give the axis its ticks."""
    labels = np.asarray(times)
    if labels.dtype.kind not in "OU":
        return labels.astype(float)
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return dates.date2num(labels.astype("datetime64[s]"))


def tick_periods(axes: Axes, times: ArrayLike, are_named: bool = True) -> None:
    """At whole numbers. One period alone gets one tick, with room on both sides."""
    distinct = np.unique(times)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if len(distinct) == 1 and distinct.dtype.kind not in "OU":
        axes.set_xticks(distinct, [f"{distinct[0]:g}" if are_named else ""])
        axes.set_xlim(distinct[0] - 1, distinct[0] + 1)


def use_log_ticks(axis: Axis) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def draw_band(axes: Axes, x: ArrayLike, rows: pd.DataFrame, shade: str, label: str) -> None:
    """The posterior mean within its band, and the truth if the table has it."""
    axes.fill_between(x, rows["lower"], rows["upper"], color=shade, alpha=0.22, linewidth=0)
    axes.plot(x, rows["mean"], color=shade, linewidth=1.4, linestyle=line_of(shade), label=label)
    if "truth" in rows:
        axes.plot(x, rows["truth"], color="black", linewidth=0.9, linestyle="--", label="truth")


def draw_intervals(axes: Axes, x: ArrayLike, rows: pd.DataFrame, shade: str, label: str) -> None:
    """As `draw_band`, for separate estimates."""
    axes.vlines(x, rows["lower"], rows["upper"], color=shade, linewidth=2, alpha=0.55)
    axes.plot(x, rows["mean"], marker_of(shade), color=shade, markersize=4, label=label)
    if "truth" in rows:
        axes.plot(x, rows["truth"], "x", color="black", markersize=4, label="truth")


def draw_faded_band(axes: Axes, rows: pd.DataFrame, shade: str, label: str) -> None:
    """As `draw_band` against `value`, but faint where that is not `in_data_range`."""
    axes.fill_between(rows["value"], rows["lower"], rows["upper"], color=shade, alpha=0.07, linewidth=0)
    axes.plot(rows["value"], rows["mean"], color=shade, linewidth=0.8, alpha=0.4)
    inside = rows[rows["in_data_range"]]
    draw_band(axes, inside["value"], inside, shade, label)


def draw_labelled_intervals(axes: Axes, names: pd.Series, rows: pd.DataFrame, shade: str) -> None:
    draw_intervals(axes, np.arange(len(rows)), rows, shade, "")
    axes.set_xticks(range(len(rows)), names.astype(str))
    axes.set_xlim(-0.5, len(rows) - 0.5)


def split_levels(rows: pd.DataFrame, column: Column) -> list[tuple[str, str, pd.DataFrame]]:
    """The colour, legend entry and rows of each level of an ordinal column."""
    names = {level: level if isinstance(level, str) else f"{column.name} {level}" for level in column.labels}
    return [
        (colour(i, len(names)), name, rows[rows["level"] == level]) for i, (level, name) in enumerate(names.items())
    ]


def draw_levels(axes: Axes, rows: pd.DataFrame, response: Column, discrete: bool) -> None:
    """Each level's probability against a covariate."""
    for index, (shade, label, level) in enumerate(split_levels(rows, response)):
        if discrete:
            draw_intervals(axes, np.arange(len(level)) + 0.08 * index, level, shade, label)
            axes.set_xticks(range(len(level)), [str(value) for value in level["value"]])
        else:
            draw_band(axes, level["value"].astype(float), level, shade, label)
    axes.set_ylim(0, 1)


def draw_surface(axes: Axes, rows: pd.DataFrame, x: str, y: str, peak: float) -> None:
    surface = rows.pivot(index=y, columns=x, values="mean")
    heights = peak * np.linspace(0.1, 1, 10) ** 2
    axes.contourf(surface.columns, surface.index, surface, heights, cmap="Blues", vmin=-0.15 * peak)
    axes.set(xlim=surface.columns[[0, -1]], ylim=surface.index[[0, -1]])


def shade_extrapolation(axes: Axes, rows: pd.DataFrame) -> None:
    """Grey out the values beyond the panel's own data."""
    values, inside = rows["value"], rows.loc[rows["in_data_range"], "value"]
    spans = (
        [(values.min(), inside.min()), (inside.max(), values.max())] if len(inside) else [(values.min(), values.max())]
    )
    for span in spans:
        axes.axvspan(*span, color="0.94", zorder=0, linewidth=0, label="beyond the period's data")


def trace_chart(scalars: Mapping[str, NDArray[np.float64]]) -> Chart:
    """scalars: (chain, draw) under each name."""

    # Rasterising costs a whole figure's pixels for each panel, so it is kept for lines that would swell a PDF.
    is_heavy = sum(chains.size for chains in scalars.values()) > MOST_VECTOR_POINTS

    def draw() -> Figure:
        figure, panels = panel_grid([textwrap.fill(name, 30) for name in scalars], "draw", shared=False, most_across=4)
        for axes, chains in zip(panels, scalars.values(), strict=True):
            for chain, values in enumerate(chains):
                axes.plot(values, linewidth=0.5, alpha=0.7, color=colour(chain, len(chains)), rasterized=is_heavy)
        return figure

    return Chart("traces", "Traces after warm-up", "One colour per chain. They should overlap, with no drift.", draw)


def adaptation_chart(history: pd.DataFrame) -> Chart:
    def draw() -> Figure:
        titles = {
            "ess": "effective sample size",
            "discrepancy": "discrepancy",
            "log_evidence_ratio": "log evidence ratio",
        }
        figure, panels = panel_grid(list(titles.values()), "truncation level", shared=False)
        resampled = history[history["resampled"] > 0]
        for axes, name in zip(panels, titles, strict=True):
            axes.plot(history["level"], history[name], color=MAIN_COLOUR, linewidth=1)
            if len(resampled):
                axes.plot(resampled["level"], resampled[name], "o", color=COLOURS[0], markersize=4, label="resampled")
        if (history["discrepancy"] > 0).any():
            panels[1].set_yscale("log", nonpositive="mask")
            panels[1].yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            panels[1].yaxis.set_minor_locator(NullLocator())
        return add_legend(figure)

    caption = (
        "Atoms are added until the discrepancy stays below the tolerance. The evidence is against the first level. "
        "A level with no discrepancy is a start that was lengthened."
    )
    return Chart("adaptation", "Adaptive truncation", caption, draw)

"""The figures of a trend model, drawn from its tables."""

from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from torchbnp.models.trend.settings import TrendSettings
from torchbnp.plots import panels
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, Kinds, band_caption, charts_of
from torchbnp.plots.densities import marginal_densities


def charts(model: TrendSettings, tables: Mapping[str, pd.DataFrame], interval: float) -> Iterator[Chart]:
    bands = band_caption(interval)
    kinds: Kinds = {
        "trend": (
            "Trend",
            f"{bands} A forecast is of the series itself.",
            partial(_trend, model, tables.get("forecast")),
        ),
        "density": ("Densities of the increments and the stationary process", bands, marginal_densities),
        "transition_density": ("Transition density", "The stationary process's posterior mean.", _transitions),
    }
    return charts_of(kinds, tables)


def _trend(model: TrendSettings, forecast: pd.DataFrame | None, table: pd.DataFrame) -> Figure:
    figure, (axes,) = panels.panel_grid([""], model.time, model.response, height=4)
    times = panels.on_time_axis(axes, table["time"])
    axes.plot(times, table["observed"], ".", color="0.35", markersize=4, label="observed")
    panels.draw_band(axes, times, table, MAIN_COLOUR, "trend")
    if forecast is not None:
        panels.draw_intervals(axes, panels.on_time_axis(axes, forecast["time"]), forecast, COLOURS[0], "forecast")
    return panels.add_legend(figure)


def _transitions(table: pd.DataFrame) -> Figure:
    figure, (axes,) = panels.panel_grid([""], "previous value", "next value", height=5.5)
    surface = table.pivot(index="value", columns="previous", values="mean")
    mesh = axes.pcolormesh(surface.columns, surface.index, surface, cmap="Blues", shading="gouraud", vmin=0)
    figure.colorbar(mesh, label="density")
    return figure

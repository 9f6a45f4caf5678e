"""The figures of a switching regression, drawn from its tables."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torchbnp.data.structures.columns import Floats
from torchbnp.plots import panels
from torchbnp.plots.chart import MAIN_COLOUR, Chart, band_caption, charts_of, colour, marker_of

MOST_FORECAST_PANELS = 6


class Observed(NamedTuple):
    time: NDArray[np.number]
    values: dict[str, Floats]
    regime: NDArray[np.int64]  # the most probable


class Figures:
    def __init__(self, data: Observed, time: str, response: str, regimes: list[str], interval: float) -> None:
        self._data, self._time, self._response, self._bands = data, time, response, band_caption(interval)
        self._shades = {name: colour(index, len(regimes)) for index, name in enumerate(regimes)}

    def charts(self, tables: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
        bands, dots = self._bands, "Each observation has the colour of its most probable regime."
        surface = "Posterior means, darker where denser, with the regime's own data. The table has the intervals."
        ahead = "The predictive mean and interval of the response itself, given any stated future values."
        kinds = {
            "regimes": ("Regimes over time", dots, self._regimes),
            "conditional_mean": (f"Mean of {self._response}", f"{bands} Faint beyond the regime's data.", self._means),
            "conditional_density": (f"Conditional density of {self._response}", surface, self._surfaces),
            "density": (f"Density of {self._response} in each regime", bands, self._density),
            "transitions": ("Transition probabilities", bands, self._transitions),
            "durations": ("Expected length of a stay", bands.replace("means", "medians"), self._durations),
            "forecast": ("Forecast", ahead, self._forecast),
            "forecast_regimes": ("Forecast of the regime", bands, self._forecast_regimes),
            "forecast_density": (f"Forecast density of {self._response}", bands, self._forecast_density),
            "forecast_surface": (
                f"Conditional density of {self._response} in the next period",
                "Posterior means over all the regimes, darker where denser, with the data.",
                self._forecast_surface,
            ),
            "prior_draws": (
                "The data beside the prior",
                f"{dots} Each draw from the prior is the mean of one of that regime's components.",
                self._prior,
            ),
        }
        return charts_of(kinds, tables)

    def _regimes(self, table: pd.DataFrame) -> Figure:
        figure, (top, bottom) = panels.panel_grid(
            [self._response, "probability of each regime"], self._time, shared=False, most_across=1, height=2.2
        )
        self._dots(top, panels.on_time_axis(top, self._data.time), labelled=True)
        times = panels.on_time_axis(bottom, table["time"].unique())
        floor = np.zeros(len(times))
        for index, (name, rows) in enumerate(table.groupby("regime", sort=False)):
            ceiling = floor + rows["probability"].to_numpy()
            bottom.fill_between(
                times, floor, ceiling, step="mid", color=self._shades[name], alpha=0.35 + 0.55 * (index % 2), lw=0
            )
            floor = ceiling
        if "truth" in table:
            first = table[table["regime"] == next(iter(self._shades))]
            bottom.step(times, first["truth"], "k--", where="mid", linewidth=0.7, label="truth")
        bottom.set(xlim=top.get_xlim(), ylim=(-0.02, 1.02))
        return panels.add_legend(figure)

    def _means(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "covariate", self._response)
        for axes, covariate, rows in groups:
            self._dots(axes, self._data.values[covariate])
            for name, curve in rows.groupby("regime", sort=False):
                panels.draw_faded_band(axes, curve, self._shades[name], name)
            low, high = np.nanquantile(self._data.values[self._response], [0, 1])
            axes.set_ylim(low - 0.25 * (high - low), high + 0.25 * (high - low))
        return panels.add_legend(figure)

    def _surfaces(self, table: pd.DataFrame) -> Figure:
        groups = dict(list(table.groupby(["covariate", "regime"], sort=False)))
        titles = [f"regime {regime}" for _, regime in groups]
        figure, grid = panels.panel_grid(
            titles, "", self._response, shared=False, most_across=min(len(self._shades), 4)
        )
        for axes, ((covariate, regime), rows) in zip(grid, groups.items(), strict=True):
            panels.draw_surface(axes, rows, "covariate_value", "value", rows["mean"].max())
            panels.label_below(axes, covariate)
            own = self._data.regime == list(self._shades).index(regime)
            axes.plot(*(self._data.values[n][own] for n in (covariate, self._response)), ".", color="0.2", markersize=3)
        return figure

    def _density(self, table: pd.DataFrame) -> Figure:
        figure, (axes,) = panels.panel_grid([""], self._response, "density")
        for name, rows in table.groupby("regime", sort=False):
            panels.draw_band(axes, rows["value"], rows, self._shades[name], name)
        return panels.add_legend(figure)

    def _transitions(self, table: pd.DataFrame) -> Figure:
        figure, grid = panels.panel_grid([f"from {name}" for name in self._shades], "to", "probability", height=2.2)
        for axes, (name, rows) in zip(grid, table.groupby("regime", sort=False), strict=True):
            panels.draw_labelled_intervals(axes, rows["next_regime"], rows, self._shades[name])
            axes.set_ylim(-0.03, 1.03)
        return figure

    def _durations(self, table: pd.DataFrame) -> Figure:
        figure, (axes,) = panels.panel_grid([""], "regime", "periods", height=2.2)
        panels.draw_labelled_intervals(axes, table["regime"], table.assign(mean=table["median"]), MAIN_COLOUR)
        axes.set_ylim(0)
        return figure

    def _forecast(self, table: pd.DataFrame) -> Figure:
        figure, (axes,) = panels.panel_grid([""], self._time, self._response)
        past, ahead = (panels.on_time_axis(axes, times) for times in (self._data.time, table["time"]))
        self._dots(axes, past, labelled=True)
        panels.draw_intervals(axes, ahead, table, "black", "forecast")
        step = ahead[0] - past.max()
        axes.set_xlim(max(past.min(), past.max() - step * max(60, 2 * len(table))) - step, ahead[-1] + step)
        return panels.add_legend(figure)

    def _forecast_regimes(self, table: pd.DataFrame) -> Figure:
        figure, (axes,) = panels.panel_grid([""], self._time, "probability", height=2.2)
        times = table["time"].unique()
        for index, (name, rows) in enumerate(table.groupby("regime", sort=False)):
            places = np.arange(len(times)) + 0.06 * index
            panels.draw_intervals(axes, places, rows.assign(mean=rows["probability"]), self._shades[name], name)
        ticks = np.arange(0, len(times), 1 + len(times) // 12)
        axes.set(xticks=ticks, xticklabels=times[ticks], xlim=(-0.5, len(times) - 0.5), ylim=(-0.03, 1.03))
        return panels.add_legend(figure)

    def _forecast_density(self, table: pd.DataFrame) -> Figure:
        groups = list(table.groupby("time"))[:: -(-table["time"].nunique() // MOST_FORECAST_PANELS)]
        figure, grid = panels.panel_grid([str(time) for time, _ in groups], self._response, "density", most_across=3)
        for axes, (_, rows) in zip(grid, groups, strict=True):
            panels.draw_band(axes, rows["value"], rows, MAIN_COLOUR, "")
            axes.set_ylim(0, 1.05 * table["upper"].max())
        return figure

    def _forecast_surface(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "covariate", self._response)
        for axes, covariate, rows in groups:
            panels.draw_surface(axes, rows, "covariate_value", "value", rows["mean"].max())
            self._dots(axes, self._data.values[covariate], labelled=True)
        return panels.add_legend(figure)

    def _prior(self, table: pd.DataFrame) -> Figure:
        first = next(iter(self._data.values))
        has_covariate = first != self._response
        figure, (left, right) = panels.panel_grid(
            ["data", "prior"], first if has_covariate else "regime", self._response
        )
        self._dots(left, self._data.values[first] if has_covariate else 1 + self._data.regime, labelled=True)
        for number, (name, rows) in enumerate(table.groupby(table.iloc[:, 0], sort=False), 1):
            x, shade = rows.iloc[:, 1] if has_covariate else np.full(len(rows), number), self._shades[name]
            right.plot(x, rows.iloc[:, -1], marker_of(shade), color=shade, markersize=3, alpha=0.7)
        left.sharex(right)
        left.sharey(right)
        left.autoscale()
        return panels.add_legend(figure)

    def _dots(self, axes: Axes, x: NDArray[np.number], labelled: bool = False) -> None:
        for index, (name, shade) in enumerate(self._shades.items()):
            own, size = self._data.regime == index, 7 if len(x) < 100 else 3
            y = self._data.values[self._response][own]
            axes.plot(x[own], y, marker_of(shade), color=shade, markersize=size / 2, label=name if labelled else "")

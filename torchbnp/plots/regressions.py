"""The figures of a response along its covariates, drawn from its tables."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import is_factor
from torchbnp.plots import panels
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, Kinds, band_caption, charts_of, colour

MOST_DOTS, BINS = 3000, 15
FEWEST_SCATTERED = 7  # distinct responses; with no more, single rows show nothing


class Figures:
    def __init__(self, frame: pd.DataFrame, response: str, observed: Floats) -> None:
        self._frame, self._response, self._observed = frame, response, observed
        self._is_binned = len(np.unique(observed)) <= FEWEST_SCATTERED

    def charts(self, tables: Mapping[str, pd.DataFrame], interval: float) -> Iterator[Chart]:
        held = " Other covariates are at their medians or commonest levels." * (len(self._frame.columns) > 1)
        held += " The crosses are means of the data, in bins." if self._is_binned else " The dots are all the data."
        kinds: Kinds = {
            "conditional_mean": (f"Mean of {self._response}", band_caption(interval) + held, self._curves),
            "conditional_quantiles": (f"Quantiles of {self._response}", band_caption(interval) + held, self._curves),
            "conditional_density": (
                f"Conditional density of {self._response}",
                f"Posterior means, darker where denser. The table has the intervals.{held}",
                self._surfaces,
            ),
        }
        return charts_of(kinds, tables)

    def _curves(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "covariate", self._response)
        for axes, name, rows in groups:
            curves = list(rows.groupby("probability")) if "probability" in rows else [(None, rows)]
            for index, (probability, curve) in enumerate(curves):
                label, shade = (f"quantile {probability:g}", COLOURS[index]) if probability else ("mean", MAIN_COLOUR)
                if is_factor(self._frame[name]):
                    panels.draw_labelled_intervals(axes, curve["value"], curve, shade)
                else:
                    panels.draw_band(axes, curve["value"].astype(float), curve, shade, label)
            self._dots(axes, name)
        return panels.add_legend(figure)

    def _surfaces(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "covariate", self._response)
        for axes, name, rows in groups:
            if is_factor(self._frame[name]):
                levels = list(rows.groupby("covariate_value", sort=False))
                for index, (_, curve) in enumerate(levels):
                    heights = index + 0.9 * curve["mean"] / rows["mean"].max()
                    axes.fill_betweenx(curve["value"], index, heights, color=colour(index, len(levels)), alpha=0.6)
                axes.set_xticks(range(len(levels)), [str(level) for level, _ in levels])
            else:
                numeric = rows.astype({"covariate_value": float})
                panels.draw_surface(axes, numeric, "covariate_value", "value", rows["mean"].max())
            self._dots(axes, name)
        return figure

    def _dots(self, axes: Axes, name: str) -> None:
        column, shown = self._frame[name], slice(None, None, len(self._frame) // MOST_DOTS + 1)
        places = np.asarray(column.cat.codes if is_factor(column) else column)
        if self._is_binned:
            bins = places if len(np.unique(places)) <= 2 * BINS else pd.qcut(places, BINS, False, duplicates="drop")
            means = pd.DataFrame({"place": places, "observed": self._observed}).groupby(bins).mean()
            axes.plot(means["place"], means["observed"], "x", color="0.3", markersize=4, zorder=1)
            return
        axes.plot(places[shown], self._observed[shown], ".", color="0.3", markersize=2, alpha=0.6, zorder=1)

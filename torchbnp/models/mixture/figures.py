"""The figures of a static mixture, drawn from its tables."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbnp.data.structures.records import Records
from torchbnp.plots import panels
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, band_caption, charts_of, marker_of

MOST_DOTS = 3000

Tables = Mapping[str, pd.DataFrame]


class Figures:
    def __init__(self, records: Records, response: str | None, interval: float) -> None:
        self._records, self._response = records, response or ""
        self._bands = band_caption(interval)
        self._numeric = [column.name for column in records.columns if column.is_numeric]

    def charts(self, tables: Tables) -> Iterator[Chart]:
        bands, response = self._bands, self._response
        others = f"{bands} Other columns are integrated out."
        surface = "Posterior means, darker where denser, with the data. The table has the intervals."
        kinds = {
            "density": ("Density", f"{bands} The histogram leaves out censored values.", self._density),
            "cdf": ("Distribution function", bands, self._cdf),
            "joint_density": ("Joint density", surface, self._joint),
            "level_shares": ("Share at each level", bands, self._shares),
            "ordinal_probabilities": (f"Probability of each {response} level", others, self._probabilities),
            "conditional_mean": (f"Mean of {response}", others, self._regression),
            "conditional_quantiles": (f"Quantiles of {response}", others, self._regression),
            "conditional_density": (f"Conditional density of {response}", surface, self._conditional_density),
            "cluster_counts": ("Number of clusters", "Occupied components, however small.", self._counts),
            "component_counts": ("Number of components", "Empty ones included.", self._counts),
            "partition": (
                "Best single partitions",
                "Each minimises its posterior mean loss. Binder's loss tends to split off uncertain rows.",
                self._partition,
            ),
        }
        if not self._numeric:
            del kinds["partition"]
        yield from charts_of(kinds, tables)
        if "co_clustering" in tables:
            caption = "Rows are sorted by their cluster. Large data sets show an evenly spaced sample of rows."
            draw_pairs = partial(self._co_clustering, tables["co_clustering"], tables["partition"])
            yield Chart("co_clustering", "Probability that two rows share a cluster", caption, draw_pairs)

    def _density(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "variable", "density")
        for axes, name, rows in groups:
            index = self._records.index_of(name)
            values, exact = self._records.midpoints(name), self._records.censoring[:, index] == 0
            count = np.isfinite(values).sum()
            values = values[exact & (values >= rows["value"].min()) & (values <= rows["value"].max())]
            if len(values):
                whole = (values % 1 == values[0] % 1).all() and np.ptp(values) < 80
                bars = int(np.clip(5 * np.cbrt(len(values)), 10, 60))
                heights, bins = np.histogram(values, np.arange(values.min() - 0.5, values.max() + 1) if whole else bars)
                axes.stairs(heights / (count * np.diff(bins)), bins, fill=True, color="0.85", label="data")
            panels.draw_band(axes, rows["value"], rows, MAIN_COLOUR, "posterior")
            axes.set_ylim(0)
        return panels.add_legend(figure)

    def _cdf(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "variable", "probability")
        for axes, name, rows in groups:
            if not self._records.censoring[:, self._records.index_of(name)].any():
                values = self._records.midpoints(name)
                values = values + 0.5 * ("recorded_age" in rows and rows["recorded_age"].notna().any())
                axes.ecdf(values[np.isfinite(values)], color="0.5", linewidth=1, label="data")
            panels.draw_band(axes, rows["value"], rows, MAIN_COLOUR, "posterior")
            axes.set_xlim(rows["value"].min(), rows["value"].max())
        return panels.add_legend(figure)

    def _joint(self, table: pd.DataFrame) -> Figure:
        first, second = table["first"].iloc[0], table["second"].iloc[0]
        figure, (axes,) = panels.panel_grid([""], first, second)
        panels.draw_surface(axes, table, "first_value", "second_value", table["mean"].max())
        self._dots(axes, first, second)
        return figure

    def _conditional_density(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "covariate", self._response)
        for axes, name, rows in groups:
            panels.draw_surface(axes, rows, "covariate_value", "value", rows["mean"].max())
            self._dots(axes, name, self._response)
        return figure

    def _regression(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "covariate", self._response)
        for axes, name, rows in groups:
            self._dots(axes, name, self._response)
            curves = list(rows.groupby("probability")) if "probability" in rows else [(None, rows)]
            for index, (probability, curve) in enumerate(curves):
                label, shade = (f"quantile {probability:g}", COLOURS[index]) if probability else ("mean", MAIN_COLOUR)
                panels.draw_band(axes, curve["value"], curve, shade, label)
        return panels.add_legend(figure)

    def _probabilities(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "covariate", "probability")
        for axes, name, rows in groups:
            panels.draw_levels(axes, rows, self._records.column(self._response), self._records.column(name).is_ordinal)
        return panels.add_legend(figure)

    def _shares(self, table: pd.DataFrame) -> Figure:
        figure, groups = panels.panels_by(table, "variable", "share")
        for axes, name, rows in groups:
            places, levels = np.arange(len(rows)), self._records.midpoints(name)
            shares = (
                np.bincount(levels[np.isfinite(levels)].astype(int), minlength=len(rows)) / np.isfinite(levels).sum()
            )
            axes.bar(places, shares, color="0.85", label="data", tick_label=rows["level"].astype(str))
            panels.draw_intervals(axes, places, rows, MAIN_COLOUR, "posterior")
        return panels.add_legend(figure)

    @staticmethod
    def _counts(table: pd.DataFrame) -> Figure:
        figure, (axes,) = panels.panel_grid([""], table.columns[0], "probability")
        axes.bar(table.iloc[:, 0], table["probability"], color=MAIN_COLOUR)
        axes.xaxis.set_major_locator(MaxNLocator(20, integer=True))
        return figure

    def _partition(self, table: pd.DataFrame) -> Figure:
        first, second = [*self._numeric, ""][:2]
        losses = {"vi": "Variation of information", "binder": "Binder's loss"}
        titles = [f"{title}: {table[loss].max()} cluster(s)" for loss, title in losses.items()]
        figure, grid = panels.panel_grid(titles, first, second or "cluster", shared=False)
        shown = slice(None, None, len(table) // MOST_DOTS + 1)
        for axes, loss in zip(grid, losses, strict=True):
            clusters = table[loss].to_numpy()[shown]
            x, y = self._records.midpoints(first)[shown], self._records.midpoints(second)[shown] if second else clusters
            for number, shade in enumerate(COLOURS, 1):
                own = np.minimum(clusters, len(COLOURS)) == number
                label = f"cluster {number}" + " and later" * (number == len(COLOURS))
                if own.any():
                    axes.plot(x[own], y[own], marker_of(shade), color=shade, markersize=3, label=label)
            if not second:
                axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        return panels.add_legend(figure)

    def _co_clustering(self, table: pd.DataFrame, partition: pd.DataFrame) -> Figure:
        square = table.pivot(index="row", columns="other_row", values="probability")
        rows = partition.assign(first=self._records.recorded[:, 0]).sort_values(["vi", "first"])["row"]
        order = rows[rows.isin(square.index)].drop_duplicates()
        figure = Figure((6.5, 5.8))
        axes = figure.add_axes((0.05, 0.04, 0.92, 0.86), xticks=[], yticks=[])
        figure.colorbar(axes.imshow(square.loc[order, order], cmap="Blues", vmin=0, vmax=1, interpolation="nearest"))
        return figure

    def _dots(self, axes: Axes, first: str, second: str) -> None:
        shown = slice(None, None, len(self._records) // MOST_DOTS + 1)
        axes.plot(
            self._records.midpoints(first)[shown],
            self._records.midpoints(second)[shown],
            ".",
            color="0.3",
            markersize=2,
            alpha=0.6,
        )

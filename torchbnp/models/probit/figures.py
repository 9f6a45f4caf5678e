"""The figures of a probit regression, drawn from its tables."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbnp.data.structures.columns import Floats
from torchbnp.plots import panels
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, Kinds, band_caption, charts_of, colour
from torchbnp.plots.forest import forest, wrapped

MOST_PANELS = 12


class Figures:
    def __init__(self, cutoffs: Mapping[str, Floats], interval: float) -> None:
        self._cutoffs, self._bands = cutoffs, band_caption(interval)

    def charts(self, tables: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
        bands, scores = self._bands, "An ordinal outcome's levels are numbered from 1."
        causal = "They are causal only if nothing left out of the model affects both the covariate and the response."
        replicated = "Each cell's count against the mean and interval of data replicated from the fit."
        kinds: Kinds = {
            "average_effects": (
                "Average effects", f"{bands} {scores} {causal}", partial(forest, "response", "covariate")
            ),
            "coefficients": ("Coefficients", f"{bands} On the latent scale.", partial(forest, "response", "term")),
            "components": ("Components", bands, self._components),
            "expected_responses": (
                "Expected responses", f"{bands} {scores}", partial(forest, "response", "pattern", zero=False)
            ),
            "cell_probabilities": ("Cell probabilities", bands, self._cells),
            "correlations": ("Polychoric correlations", bands, self._correlations),
            "latent_density": ("Latent density", "Posterior means, with the cut-offs as lines.", self._density),
            "observed_and_fitted": ("Observed against fitted counts", replicated, self._counts),
        }  # fmt: skip
        return charts_of(kinds, tables)

    def _components(self, table: pd.DataFrame) -> Figure:
        table = table[table["component"].isin(table["component"].unique()[:MOST_PANELS])]
        names = (table["response"] + ": " + table["term"]).str.removeprefix(": ")
        return forest("title", "name", table.assign(title="component " + table["component"].astype(str), name=names))

    def _correlations(self, table: pd.DataFrame) -> Figure:
        return forest("pair", "pattern", table.assign(pair=table["response"] + " and " + table["other_response"]))

    def _cells(self, table: pd.DataFrame) -> Figure:
        """The first outcome runs along the axis, and the others' levels are colours."""
        first, *others = [name for name in table if name.endswith("_level")]
        groups = list(table.groupby("pattern", sort=False))[:MOST_PANELS]
        titles = [wrapped(name) for name, _ in groups]
        figure, grid = panels.panel_grid(titles, first.removesuffix("_level"), "probability", most_across=4)
        levels = table[first].unique()
        for axes, (_, rows) in zip(grid, groups, strict=True):
            series = list(rows.groupby(others, sort=False)) if others else [((), rows)]
            for index, (key, part) in enumerate(series):
                label = ", ".join(f"{name.removesuffix('_level')} {x}" for name, x in zip(others, key, strict=True))
                places = np.arange(len(part)) + 0.6 * ((index + 0.5) / len(series) - 0.5)
                panels.draw_intervals(axes, places, part, colour(index, len(series)), label * (len(series) <= 7))
            axes.set(xticks=range(len(levels)), xticklabels=levels, ylim=(0, 1.05 * table["upper"].max()))
        return panels.add_legend(figure)

    def _density(self, table: pd.DataFrame) -> Figure:
        groups, first = list(table.groupby("pattern", sort=False)), table["response"].iloc[0]
        second = table["other_response"].iloc[0] if "other_response" in table else ""
        figure, grid = panels.panel_grid(
            [wrapped(name) for name, _ in groups], first, second or "density", most_across=4
        )
        for axes, (_, rows) in zip(grid, groups, strict=True):
            if second:
                panels.draw_surface(axes, rows, "value", "other_value", table["mean"].max())
            else:
                panels.draw_band(axes, rows["value"], rows, MAIN_COLOUR, "")
                axes.set_ylim(0, 1.05 * table["upper"].max())
            for name, line in ((first, axes.axvline), (second, axes.axhline)):
                for cutoff in self._cutoffs.get(name, []):
                    line(cutoff, color="0.4", linewidth=0.5)
        return figure

    def _counts(self, table: pd.DataFrame) -> Figure:
        groups = list(table.groupby([name for name in ("response", "other_response") if name in table], sort=False))
        titles = [" by ".join(key) for key, _ in groups[:MOST_PANELS]]
        figure, grid = panels.panel_grid(titles, "observed", "fitted", shared=False, most_across=3, height=4.5)
        for axes, (_, rows) in zip(grid, groups, strict=False):
            inside = rows["observed"].between(rows["lower"], rows["upper"])
            for part, shade, label in ((rows[inside], MAIN_COLOUR, "inside"), (rows[~inside], COLOURS[0], "outside")):
                panels.draw_intervals(axes, part["observed"], part, shade, f"{label} its interval")
            top = 1.05 * rows[["observed", "upper"]].max(axis=None)
            axes.plot([0, top], [0, top], color="0.5", linewidth=0.6)
            roots = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
            axes.set_xscale("function", functions=roots)
            axes.set_yscale("function", functions=roots)
            axes.set(xlim=(-top / 2000, top), ylim=(-top / 2000, top))
        return panels.add_legend(figure)

"""The figures of fitted curves, drawn from their tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbnp.models.curves.screening import NOTICE, VISIT
from torchbnp.models.curves.settings import CurvesSettings
from torchbnp.plots import panels
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, Kinds, band_caption, charts_of, colour
from torchbnp.plots.forest import forest

MOST_SUBJECTS, MOST_SCREENED = 12, 20


@dataclass(frozen=True)
class Figures:
    model: CurvesSettings
    tables: Mapping[str, pd.DataFrame]
    interval: float

    def charts(self) -> Iterator[Chart]:
        bands, share = band_caption(self.interval), f"{100 * self.model.reference:g}%"
        tube = (
            f"The outer band holds {share} of whole curves, and the inner one {share} of the values at each position."
        )
        kinds: Kinds = {
            "population_curve": ("Population curve", bands, self._population),
            "reference_band": (
                "Reference bands for one curve",
                f"{tube} Grey lines are measured curves.",
                self._reference,
            ),
            "difference_band": ("Reference bands for test-retest differences", tube, self._differences),
            "half_widths": ("Half-widths of the test-retest bands", f"Simultaneous, at {share}.", self._half_widths),
            "subject_curves": ("Subject fits", f"{bands} The first subjects, with their measurements.", self._subjects),
            "screened_values": (
                "Contour probabilities",
                "The first fitted subjects' first visits, in their own bands. p is the probability of a healthy "
                f"curve at least as unusual. {NOTICE}",
                self._screened,
            ),
            "estimates": ("Parameters between subjects", bands, _parameters),
        }
        return charts_of(kinds, self.tables)

    def _grid(self, groups: Mapping[str, pd.DataFrame], y_label: str, across: int = 3) -> tuple[Figure, list[Axes]]:
        figure, grid = panels.panel_grid(
            list(groups), self.model.position, y_label, shared=False, most_across=across, height=2.6
        )
        for axes in grid if self.model.position_scale == "log" else []:
            axes.set_xscale("log")
            panels.use_log_ticks(axes.xaxis)
        return figure, grid

    def _population(self, table: pd.DataFrame) -> Figure:
        groups = dict(list(table.groupby("group", sort=False)))
        figure, grid = self._grid(groups, self.model.response)
        for axes, rows in zip(grid, groups.values(), strict=True):
            panels.draw_band(axes, rows["position"], rows, MAIN_COLOUR, "")
        return _finished(figure)

    def _reference(self, table: pd.DataFrame) -> Figure:
        groups = dict(list(table.groupby("group", sort=False)))
        figure, grid = self._grid(groups, self.model.response)
        for axes, rows in zip(grid, groups.values(), strict=True):
            _draw_tube(axes, rows)
        for _, own in list(self.tables["observed"].groupby("subject", observed=True))[:MOST_SUBJECTS]:
            _draw_measured(grid[0], _curves(own)[:1])
        return _finished(figure)

    def _differences(self, table: pd.DataFrame) -> Figure:
        groups = {f"{self.model.time} + {time:.3g}": rows for time, rows in table.groupby("follow_up")}
        figure, grid = self._grid(groups, f"change in {self.model.response}", 4)
        for axes, rows in zip(grid, groups.values(), strict=True):
            _draw_tube(axes, rows)
        return _finished(figure)

    def _half_widths(self, table: pd.DataFrame) -> Figure:
        figure, (axes,) = panels.panel_grid([""], f"follow-up ({self.model.time})", self.model.response)
        groups = list(table.groupby("group", sort=False))
        for index, (name, rows) in enumerate(groups):
            axes.plot(rows["follow_up"], rows["half_width"], ".-", color=colour(index, len(groups)), label=name)
        axes.set_ylim(bottom=0)
        axes.legend(loc="lower right", ncols=2)
        return figure

    def _subjects(self, table: pd.DataFrame) -> Figure:
        groups, observed = dict(list(table.groupby("subject", sort=False))[:MOST_SUBJECTS]), self.tables["observed"]
        figure, grid = self._grid(groups, self.model.response, 4)
        for axes, (subject, rows) in zip(grid, groups.items(), strict=True):
            _draw_measured(axes, _curves(observed[observed["subject"] == subject]))
            panels.draw_band(axes, rows["position"], rows, MAIN_COLOUR, "")
        return _finished(figure)

    def _screened(self, table: pd.DataFrame) -> Figure:
        def title(row: pd.Series) -> str:
            when = f"{self.model.time} {row['time']:.3g}" if self.model.time else ""
            what = ", ".join(filter(None, [str(row["subject"]), row["side"], when]))
            return f"{what}\n{row['check']}: p = {row['contour_probability']:.2g}"

        checks = [rows for _, rows in table.groupby([*VISIT, "check"], sort=False)][:MOST_SCREENED]
        groups = {title(rows.iloc[0]): rows for rows in checks}
        figure, grid = self._grid(groups, self.model.response, 5)
        for axes, rows in zip(grid, groups.values(), strict=True):
            axes.fill_between(
                rows["position"], rows["lower"], rows["upper"], color=MAIN_COLOUR, alpha=0.18, linewidth=0
            )
            axes.plot(rows["position"], rows["value"], ".-", color=COLOURS[0], linewidth=0.9)
        return figure


def _curves(rows: pd.DataFrame) -> list[pd.DataFrame]:
    keys = [name for name in VISIT if name in rows]
    return [curve.sort_values("position") for _, curve in rows.groupby(keys, observed=True)]


def _draw_measured(axes: Axes, curves: list[pd.DataFrame]) -> None:
    for curve in curves:
        axes.plot(curve["position"], curve["value"], color="0.45", linewidth=0.5, alpha=0.7)


def _draw_tube(axes: Axes, rows: pd.DataFrame) -> None:
    for kind in ("", "pointwise_"):
        axes.fill_between(
            rows["position"], rows[f"{kind}lower"], rows[f"{kind}upper"], color=MAIN_COLOUR, alpha=0.18, linewidth=0
        )
    axes.plot(rows["position"], rows["mean"], color=MAIN_COLOUR, linewidth=1.4)


def _finished(figure: Figure) -> Figure:
    """With one vertical scale."""
    limits = [limit for axes in figure.axes for limit in axes.get_ylim()]
    for axes in figure.axes:
        axes.set_ylim(min(limits), max(limits))
    return panels.add_legend(figure)


def _parameters(table: pd.DataFrame) -> Figure:
    parts = table["parameter"].str.extract(r"(?:sd|coefficient)\[(\w+)(?:, (.*))?\]")
    rows = table.assign(name=parts[0], term=parts[1].fillna("sd between subjects"))
    return forest("term", "name", rows.dropna(subset="name"))

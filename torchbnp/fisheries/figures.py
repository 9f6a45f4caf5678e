"""The figures of a survey, drawn from its fit's tables."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.survey import Survey
from torchbnp.plots import panels
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, marker_of

MOST_PANELS, MOST_BARS, MOST_RETROSPECTIVE_AGES = 48, 100, 3
MOST_COUNTED_AGES = 16  # whose counts fit across a panel


class Figures:
    def __init__(self, survey: Survey, interval: float) -> None:
        self._survey = survey
        self._response = survey.columns[-1]
        self._shown = np.unique(np.linspace(0, len(survey.times) - 1, MOST_PANELS).round().astype(int))
        self._bands = f"Posterior means with {interval * 100:g}% intervals."
        if len(self._shown) < len(survey.times):
            self._bands += f" Panels show {len(self._shown)} of {len(survey.times)} periods; the table has them all."

    def charts(self, tables: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
        response, bands = self._response.name, self._bands

        def split(name: str, *keys: str) -> list[tuple[Any, pd.DataFrame]]:
            return list(tables[name].groupby(list(keys), sort=False)) if name in tables else []

        passed = f"past level {self._response.labels[0]}"
        if "ogive" in tables:
            caption = (
                f"{bands} Circles are the observed shares, with areas that grow with their counts. The logistic "
                "regression is of each period alone, where it has an estimate."
            )
            caption += " The shares, but not the regression, are weighted to the catch." * (
                "observed_as_aged" in tables["ogive"]
            )
            draw = partial(self._ogive, tables["ogive"], tables.get("maturity_ogive"))
            yield Chart("ogive", f"Ogive: share with {response} {passed}", caption, draw)
        if "thresholds" in tables:
            caption = (
                f"Where that share rises through each mark, as in age at 50% maturity. {bands} Ages are exact: "
                "half a year above recorded ones. A triangle at the data's end stands for a value beyond it."
            )
            draw = partial(self._thresholds, tables["thresholds"])
            yield Chart("thresholds", f"Where {response} is likely to be {passed}", caption, draw)
        if "retrospective" in tables:
            caption = f"{bands} Each peel is a refit that ends in an earlier year, and is shown in that year."
            draw = partial(self._retrospective, tables["retrospective"], tables.get("maturity_ogive", tables["ogive"]))
            yield Chart("retrospective", "Retrospective of the ogive", caption, draw)
        for (name,), rows in split("ordinal_probabilities", "covariate"):
            title = f"Probability of each {response} level by {name}"
            caption = f"{bands} Other covariates are integrated out."
            yield Chart(f"ordinal_probabilities_{name}", title, caption, partial(self._probabilities, name, rows))
        if "level_shares" in tables:
            yield Chart("level_shares", "Share at each level", bands, partial(self._shares, tables["level_shares"]))
        for (name, age), rows in split("growth", "variable", "covariate"):
            caption = f"{bands} The von Bertalanffy curve is a least-squares fit to each period with four or more ages."
            yield Chart(
                f"growth_{name}_{age}", f"Mean {name} by {age}", caption, partial(self._growth, name, age, rows)
            )
        for (name,), rows in split("density", "variable"):
            yield Chart(f"density_{name}", f"Density of {name}", bands, partial(self._density, name, rows))
        for (name,), rows in split("density_by_level", "variable"):
            title = f"Density of {name} given {response}"
            yield Chart(f"density_by_level_{name}", title, bands, partial(self._density, name, rows))
        for index, ((level, *names), rows) in enumerate(split("joint_density", "level", "first", "second")):
            title = "Density of {} and {}".format(*names) + (f" given {response} {level}" if index else "")
            caption = "Posterior means, darker where denser, with the data. The table has the intervals."
            yield Chart(
                "joint_density" + "_by_level" * index, title, caption, partial(self._surface, names, index > 0, rows)
            )
        if "level_shares" in tables and (numeric := [c.name for c in self._survey.columns if c.is_numeric][:2]):
            caption = "Each dot is an observation. Ages and levels are spread a little, so that equal ones show."
            yield Chart(
                "data",
                f"The data by {' and '.join(filter(None, [self._survey.time, response]))}",
                caption,
                partial(self._data, numeric),
            )
        if "predictive_checks" in tables:
            caption = "Each statistic in replicated data sets, and in the data. Most observed values should lie inside."
            yield Chart(
                "predictive_checks",
                "Posterior predictive checks",
                caption,
                partial(self._checks, tables["predictive_checks"]),
            )
        if "holdout" in tables:
            caption = (
                "Observed minus expected level, from a refit without these rows. Binned means should stay near zero."
            )
            yield Chart("holdout_residuals", "Hold-out residuals", caption, partial(self._residuals, tables["holdout"]))

    def _data(self, names: list[str]) -> Figure:
        survey, rng = self._survey, np.random.default_rng(0)
        x, y = ([*names, self._response.name])[:2]
        rows = pd.DataFrame(
            {"time": survey.times[survey.period], "level": survey.frame()[self._response.name].to_numpy()}
        )
        for axis, name in (("x", x), ("y", y)):
            spread = 0.3 * (survey.column(name).is_age or survey.column(name).is_ordinal)
            rows[axis] = survey.midpoints(name) + rng.uniform(-spread, spread, len(survey))
        figure, periods = self._period_panels(rows, x, y)
        for axes, _, own in periods:
            for shade, label, level in panels.split_levels(own, self._response):
                axes.plot(
                    level["x"],
                    level["y"],
                    marker_of(shade),
                    color=shade,
                    markersize=2,
                    alpha=0.6,
                    label=label,
                    rasterized=True,
                )
            axes.set(xlim=(rows["x"].min(), rows["x"].max()), ylim=(rows["y"].min(), rows["y"].max()))
        return panels.add_legend(figure)

    def _ogive(self, table: pd.DataFrame, beside: pd.DataFrame | None) -> Figure:
        """beside: the maturity model's, in a run that fitted both."""
        age = next(column.name for column in self._survey.columns if column.is_age)
        figure, periods = self._period_panels(table, f"{age}, as recorded", "share", most_across=4)
        youngest, oldest = table["age"].min(), table["age"].max()
        for axes, period, rows in periods:
            seen = rows[rows["count"] > 0]
            panels.draw_band(axes, rows["age"], rows, MAIN_COLOUR, "posterior" if beside is None else "dynamic ordinal")
            if beside is not None:
                other = beside[beside["time"] == self._survey.times[period]]
                panels.draw_band(axes, other["age"], other, COLOURS[1], "maturity model")
            axes.plot(rows["age"], rows["logistic"], color=COLOURS[0], linewidth=1, label="logistic regression")
            areas = 4 + 90 * seen["count"] / table["count"].max()
            axes.scatter(seen["age"], seen["observed"], areas, "none", edgecolors="0.15", lw=0.7, label="observed")
            axes.set_ylim(-0.05, 1.17)
            if oldest - youngest < MOST_COUNTED_AGES:
                axes.set_xlim(youngest - 0.5, oldest + 0.5)
                axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
                for place, count in zip(seen["age"], seen["count"], strict=True):
                    axes.text(place, 1.09, count, size=6, color="0.3", ha="center")
            else:
                axes.set_xscale("symlog", linthresh=1)
                axes.set_xlim(0.93 * youngest, 1.05 * oldest)
                ticks = [age for age in (0, 1, 2, 5, 10, 20, 50, 100) if youngest <= age <= oldest]
                axes.set_xticks(ticks, map(str, ticks))
        return panels.add_legend(figure)

    def _retrospective(self, peels: pd.DataFrame, ogive: pd.DataFrame) -> Figure:
        """At the few ages that are nearest to half mature."""
        shares = peels.groupby("age")["all_years"].mean()
        ages = sorted((shares - 0.5).abs().nsmallest(MOST_RETROSPECTIVE_AGES).index)
        figure, groups = self._time_panels({f"age {age}": ogive[ogive["age"] == age] for age in ages}, "share")
        for (axes, rows), age in zip(groups, ages, strict=True):
            own = peels[peels["age"] == age]
            panels.draw_band(axes, self._dodged(axes, rows, 0), rows, MAIN_COLOUR, "all years")
            panels.draw_intervals(axes, self._dodged(axes, own, 0), own, COLOURS[0], "a peel's last year")
        return panels.add_legend(figure)

    def _probabilities(self, name: str, table: pd.DataFrame) -> Figure:
        column = self._survey.column(name)
        figure, periods = self._period_panels(table, name, "probability")
        for axes, _, rows in periods:
            panels.draw_levels(axes, rows, self._response, column.is_ordinal)
            if not column.is_ordinal:
                self._numeric_axis(axes, rows, logarithmic=column.is_age)
        return panels.add_legend(figure)

    def _density(self, name: str, table: pd.DataFrame) -> Figure:
        figure, periods = self._period_panels(table, name, "density")
        low, high = table["value"].astype(float).agg(["min", "max"])
        step = self._survey.column(name).step
        width = step * np.ceil((high - low) / (MOST_BARS * step)) if step else (high - low) / 21
        bins = np.arange(low - step / 2, high + width, width)
        for axes, period, rows in periods:
            if "level" in rows:
                for shade, label, level in panels.split_levels(rows, self._response):
                    panels.draw_band(axes, level["value"], level, shade, label)
            else:
                values = self._observed(name, period)
                if count := np.isfinite(values).sum():
                    heights = np.histogram(values[np.isfinite(values)], bins)[0] / (count * np.diff(bins))
                    axes.stairs(heights, bins, fill=True, color="0.8", label="data")
                panels.draw_band(axes, rows["value"], rows, MAIN_COLOUR, "posterior")
            axes.set_ylim(0, 1.25 * table.filter(["mean", "truth"]).max(axis=None))
            self._numeric_axis(axes, rows)
        return panels.add_legend(figure)

    def _growth(self, name: str, age: str, table: pd.DataFrame) -> Figure:
        figure, periods = self._period_panels(table, age, name)
        low, high = self._survey.column(name).grid(self._survey.recorded[:, self._survey.index_of(name)], 2)
        for axes, period, rows in periods:
            axes.plot(
                self._observed(age, period), self._observed(name, period), ".", color="0.6", markersize=2, label="data"
            )
            panels.draw_band(axes, rows["value"], rows, MAIN_COLOUR, "posterior")
            axes.plot(rows["value"], rows["von_bertalanffy"], color=COLOURS[0], linewidth=1, label="von Bertalanffy")
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
            self._numeric_axis(axes, rows)
        return panels.add_legend(figure)

    def _surface(self, names: list[str], first_level_only: bool, table: pd.DataFrame) -> Figure:
        figure, periods = self._period_panels(table, names[0], names[1])
        for axes, period, rows in periods:
            panels.draw_surface(axes, rows, "first_value", "second_value", table["mean"].max())
            shown = self._observed(self._response.name, period) == 0 if first_level_only else slice(None)
            axes.plot(
                *(self._observed(name, period)[shown] for name in names), ".", color="0.15", markersize=1, alpha=0.5
            )
            if self._survey.column(names[0]).is_age:
                axes.set_xscale("log")
                panels.use_log_ticks(axes.xaxis)
        return figure

    def _thresholds(self, table: pd.DataFrame) -> Figure:
        marks = table.groupby(["covariate", "probability"], sort=False)
        titles = {f"{name} at {100 * probability:g}%": rows for (name, probability), rows in marks}
        figure, groups = self._time_panels(
            titles, most_across=min(3, table["probability"].nunique() + (len(titles) < 3))
        )
        for axes, rows in groups:
            times, beside = self._dodged(axes, rows, 0), self._dodged(axes, rows, 2.5)
            panels.draw_intervals(axes, times, rows.replace([-np.inf, np.inf], np.nan), MAIN_COLOUR, "posterior")
            axes.plot(beside, rows["logistic"], "s", color=COLOURS[0], markersize=3, label="logistic regression")
            for status, marker, word in (("below_data", "v", "below"), ("above_data", "^", "above")):
                if (outside := (rows["status"] == status).to_numpy()).any():
                    limits = rows["limit"][outside]
                    label = f"{rows['covariate'].iloc[0]} {word} {limits.iloc[0]:g}"
                    axes.plot(times[outside], limits, marker, color="0.25", markerfacecolor="none", label=label)
            ends = rows[["lower", "upper"]].to_numpy()
            axes.update_datalim([(times[0], end) for end in ends[np.isfinite(ends)]])
            axes.autoscale_view()
            low, high = axes.set_ylim(axes.get_ylim())  # so that one wild interval does not flatten the rest
            axes.vlines(
                beside, rows["logistic_lower"], rows["logistic_upper"], color=COLOURS[0], linewidth=1, alpha=0.6
            )
            if (is_open := np.isinf(ends).any(1)).any():
                start, end = ends[is_open].clip(low, high).T
                axes.vlines(times[is_open], start, end, MAIN_COLOUR, "dotted", label="interval runs beyond the data")
        return panels.add_legend(figure)

    def _shares(self, table: pd.DataFrame) -> Figure:
        figure, groups = self._time_panels(dict(list(table.groupby("variable", sort=False))), "share")
        for axes, rows in groups:
            for index, (shade, label, level) in enumerate(
                panels.split_levels(rows, self._survey.column(rows["variable"].iloc[0]))
            ):
                panels.draw_intervals(axes, self._dodged(axes, level, index), level, shade, label)
            axes.set_ylim(0, 1)
        return panels.add_legend(figure)

    def _checks(self, table: pd.DataFrame) -> Figure:
        groups = table.groupby(
            ["check", table["level"].map(lambda level: "" if level is None else f"level {level}")], sort=False
        )
        figure, drawn = self._time_panels({"\n".join(key).strip(): rows for key, rows in groups})
        for axes, rows in drawn:
            panels.draw_intervals(axes, self._dodged(axes, rows, 0), rows, MAIN_COLOUR, "replicated")
            axes.plot(
                self._dodged(axes, rows, 0), rows["observed"], "D", color=COLOURS[0], markersize=4, label="observed"
            )
        return panels.add_legend(figure)

    def _residuals(self, table: pd.DataFrame) -> Figure:
        names = [column.name for column in self._survey.columns if not column.is_ordinal]
        names += [self._survey.time] if self._survey.time else []
        figure, grid = panels.panel_grid(names, y_label="residual", shared=False, most_across=3)
        for axes, name in zip(grid, names, strict=True):
            values, residuals = table[name], table["residual"]
            tenths = np.ceil(values.rank(pct=True) * 10)
            bins, centres = residuals.groupby(tenths), values.groupby(tenths).mean()
            axes.axhline(0, color="black", linewidth=0.7)
            axes.plot(values, residuals, ".", color="0.65", markersize=3, label="held-out row")
            axes.errorbar(
                centres, bins.mean(), 2 * bins.sem(), fmt="o", color=COLOURS[0], markersize=4, label="mean ± 2 s.e."
            )
        grid[-1].xaxis.set_major_locator(MaxNLocator(5, integer=True))
        return panels.add_legend(figure)

    def _period_panels(
        self, table: pd.DataFrame, x_label: str, y_label: str, most_across: int = 6
    ) -> tuple[Figure, list[tuple[Axes, int, pd.DataFrame]]]:
        times, sizes = self._survey.times, np.bincount(self._survey.period, minlength=len(self._survey.times))
        notes = [
            f"n = {size}" if size else "no data" if sizes[period:].any() else "forecast"
            for period, size in enumerate(sizes)
        ]
        titles = [f"{times[period]} ({notes[period]})" if self._survey.time else notes[0] for period in self._shown]
        figure, grid = panels.panel_grid(titles, x_label, y_label, most_across=most_across)
        return figure, [(axes, p, table[table["time"] == times[p]]) for axes, p in zip(grid, self._shown, strict=True)]

    def _time_panels(
        self, groups: dict[str, pd.DataFrame], y_label: str = "", most_across: int = 3
    ) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
        figure, grid = panels.panel_grid(
            list(groups), self._survey.time, y_label, shared=False, most_across=most_across
        )
        for axes in grid:
            panels.tick_periods(axes, self._survey.times, bool(self._survey.time))
        return figure, list(zip(grid, groups.values(), strict=True))

    def _dodged(self, axes: Axes, rows: pd.DataFrame, index: float) -> Floats:
        times = panels.on_time_axis(axes, self._survey.times)
        return panels.on_time_axis(axes, rows["time"]) + 0.1 * index * (times[1] - times[0] if len(times) > 1 else 1)

    def _observed(self, name: str, period: int) -> Floats:
        return self._survey.midpoints(name)[self._survey.period == period]

    @staticmethod
    def _numeric_axis(axes: Axes, rows: pd.DataFrame, logarithmic: bool = False) -> None:
        panels.shade_extrapolation(axes, rows)
        axes.set_xlim(rows["value"].min(), rows["value"].max())
        if logarithmic:
            axes.set_xscale("log")
            panels.use_log_ticks(axes.xaxis)

"""The figures of a linear mixed model, drawn from its tables."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
import scipy  # its slow submodules load on first use
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchbnp.data.structures.covariates import is_factor
from torchbnp.data.structures.panel import Panel
from torchbnp.plots import panels
from torchbnp.plots.chart import COLOURS, MAIN_COLOUR, Chart, Kinds, band_caption, charts_of, line_of
from torchbnp.plots.densities import density_contours, marginal_densities
from torchbnp.plots.forest import forest, forests
from torchbnp.reporting.effects import at_medians

MOST_SEPARATE, MOST_LINES = 12, 300


def charts(tables: Mapping[str, pd.DataFrame], interval: float) -> Iterator[Chart]:
    bands = band_caption(interval)
    medians = bands.replace("means", "medians")
    kinds: Kinds = {
        "survival": ("Survival", f"{bands} Each curve is for one row of covariates.", _survival),
        "series": ("Effects of the periods", f"{bands} They are on the scale of the linear predictor.", _series),
        "average_effects": ("Average effects", f"{bands} Each is averaged over the fitted rows.", _average),
        "ratios": ("Ratios", f"{medians} Each is the exponential of a fixed effect.", _ratios),
        "fixed_effects": ("Fixed effects", bands, _fixed),
        "density": (
            "Densities of the random terms",
            f"{bands} Each has mean zero.",
            marginal_densities,
        ),
        "joint_density": ("Joint density of the random effects", bands, density_contours),
        "subject_effects": ("Subject effects", f"{bands} Each panel is in its own order.", _subjects),
        "level_shares": ("Share at each level", f"{bands} Bars are the observed shares.", _shares),
        "fitted": ("Residuals", "Observed minus the posterior mean of the subject's expected value.", _residuals),
    }
    return charts_of(kinds, tables)


def _fixed(table: pd.DataFrame) -> Figure:
    """Terms differ in their units, so each has its own axis while they are few."""
    if len(table) <= MOST_SEPARATE:
        return forest("term", "name", table.assign(name=""), zero=False)
    return forest("name", "term", table.assign(name=""))


def _average(table: pd.DataFrame) -> Figure:
    """The levels of a factor share their units, and so a panel."""
    covariates = table["covariate"].str.replace(r"\[[^]]*]$", "", regex=True)
    return forests(table.assign(covariate=covariates), "covariate", "contrast", 0)


def _ratios(ratios: pd.DataFrame) -> Figure:
    table = at_medians(ratios)
    factors = table["term"].str.replace(r"\[[^]]*]", "", regex=True)
    levels = table["term"].str.findall(r"\[(?:T\.)?([^]]*)]").str.join(", ").replace("", "per unit")
    return forests(table.assign(factor=factors, level=levels), "factor", "level", 1, table["measure"].iloc[0])


def _survival(table: pd.DataFrame) -> Figure:
    figure, (axes,) = panels.panel_grid([""], "value", "share above")
    for shade, (pattern, rows) in zip(COLOURS, table.groupby("pattern", sort=False), strict=False):
        panels.draw_band(axes, rows["value"], rows, shade, str(pattern))
    axes.set_ylim(0, 1)
    return panels.add_legend(figure)


def _series(table: pd.DataFrame) -> Figure:
    figure, groups = panels.panels_by(table, "variable", "effect")
    for axes, _, rows in groups:
        times = pd.to_numeric(rows["time"], errors="coerce")
        panels.draw_band(axes, np.arange(len(rows)) + 1 if times.isna().any() else times, rows, MAIN_COLOUR, "")
    return figure


def _subjects(table: pd.DataFrame) -> Figure:
    has_several = "factor" in table and table["factor"].nunique() > 1
    groups = dict(list(table.groupby(table["factor"] + ", " + table["term"] if has_several else "term", sort=False)))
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


def _shares(table: pd.DataFrame) -> Figure:
    figure, (axes,) = panels.panel_grid([""], "level", "share")
    axes.bar(np.arange(len(table)), table["observed"], color="0.85")
    panels.draw_labelled_intervals(axes, table["level"], table, MAIN_COLOUR)
    return figure


def coefficient_chart(draws: pd.DataFrame, weights: np.ndarray) -> Chart:
    caption = "Smoothed from the draws. The levels of one factor share a panel."
    return Chart(
        "fixed_effect_densities",
        "Posterior densities of the fixed effects",
        caption,
        partial(_coefficients, draws, weights),
    )


def _coefficients(draws: pd.DataFrame, weights: np.ndarray) -> Figure:
    families = pd.Series(draws.columns).groupby(draws.columns.str.replace(r"\[[^]]*]", "", regex=True), sort=False)
    shown = dict(list(families)[:MOST_SEPARATE])
    figure, grid = panels.panel_grid(list(shown), y_label="density", shared=False, most_across=3)
    for axes, terms in zip(grid, shown.values(), strict=True):
        for index, term in enumerate(terms[: len(COLOURS)]):
            shade = COLOURS[index] if len(terms) > 1 else MAIN_COLOUR
            places = np.linspace(draws[term].min(), draws[term].max(), 100)
            heights = scipy.stats.gaussian_kde(draws[term], weights=weights)(places)
            axes.plot(places, heights, color=shade, linestyle=line_of(shade), label=term * (len(terms) > 1))
        if len(terms) > 1:
            axes.legend(fontsize=8)
        axes.set_ylim(bottom=0)
    return figure


def observed_charts(data: Panel) -> Iterator[Chart]:
    """The responses along the first number that varies within subjects, by the first factor that does not."""
    covariates = data.frame.iloc[:, 1:]
    varies = covariates.groupby(data.subject).nunique().max() > 1
    along = [name for name, column in covariates.items() if varies[name] and not is_factor(column)]
    splits = [name for name, column in covariates.items() if not varies[name] and column.nunique() <= 4]
    if along:
        name, panel = data.response.columns[0].name, covariates[splits[0]] if splits else None
        rows = pd.DataFrame({"x": covariates[along[0]], "y": data.response.recorded[:, 0], "subject": data.subject})
        rows["panel"] = "" if panel is None else f"{splits[0]} " + panel.astype(str)
        caption = "One line for each subject." + f" These are the first {MOST_LINES}." * (
            len(data.subjects) > MOST_LINES
        )
        yield Chart(
            "observed", "The data", caption, partial(_lines, along[0], name, rows[rows["subject"] < MOST_LINES])
        )


def _lines(x_label: str, y_label: str, rows: pd.DataFrame) -> Figure:
    groups = dict(list(rows.groupby("panel", sort=False)))
    figure, grid = panels.panel_grid(list(groups), x_label, y_label)
    for axes, own in zip(grid, groups.values(), strict=True):
        lines = [each[["x", "y"]].to_numpy() for _, each in own.sort_values("x").groupby("subject")]
        axes.add_collection(LineCollection(lines, colors=MAIN_COLOUR, linewidths=0.7, alpha=0.6))
        axes.update_datalim(rows[["x", "y"]].to_numpy())
        axes.autoscale_view()
    return figure

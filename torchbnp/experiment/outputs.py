"""Writing a finished run's summary, tables, figures and report."""

import base64
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jinja2

from torchbnp.data.reading.spreadsheets import write_csv
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.extensions import sources_of
from torchbnp.files import replacing, write_text
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.results import Results, Tables
from torchbnp.modelling.source import Source
from torchbnp.ops.runtime.threads import thread_count
from torchbnp.plots.chart import Chart, render_all
from torchbnp.plots.forest import comparison_chart
from torchbnp.plots.panels import adaptation_chart, trace_chart
from torchbnp.posterior.bands import ESS_LIMIT, RHAT_LIMIT, Convergence
from torchbnp.posterior.standardised import is_standardised, marked
from torchbnp.version import __version__

FORMAT = 1
MOST_PRINTED = 16  # estimates
ESTIMATE_KEYS = ["mean", "sd", "lower", "upper", "mcse", "rhat", "ess", "ess_tail", "scale"]

Summary = dict[str, Any]


def summarise(experiment: Experiment, source: Source, results: Results, run: Mapping[str, Any]) -> Summary:
    """The content of summary.json. Numbers that are undefined or infinite become null."""
    convergence = Convergence.of(results.tables)
    budget = experiment.sampler.max_minutes if run["stopped_by"] == "max_minutes" else None
    estimates = results.tables["estimates"].set_index("parameter")
    summary = {
        "format": FORMAT,
        "model": experiment.model.kind,
        "data": {
            "source": source.name,
            "simulated": source.simulated,
            "rows_read": source.rows_read,
            "rows_used": source.rows_used,
            "observations": source.size,
            "rows_filtered": source.rows_filtered,
            "rows_dropped": source.rows_dropped,
            "lines_skipped": source.lines_skipped,
        },
        "interval": experiment.interval,
        "estimates": estimates.filter(ESTIMATE_KEYS).to_dict("index"),
        "metrics": results.metrics,
        "convergence": vars(convergence),
        "warnings": ([] if convergence.converged else [convergence.warning(budget)]) + results.warnings,
        "run": {**experiment.sampler.model_dump(), **run, "seed": experiment.seed, "version": __version__},
    }
    return without_non_finite(summary)


def write_outputs(
    folder: RunFolder, experiment: Experiment, fit: Fit, results: Results, summary: Summary,
    show: Callable[[str, bytes], None], seconds: Callable[[], float],
) -> None:  # fmt: skip
    """summary.json comes last, so that it vouches for the rest. `show` also gets each figure."""
    write_tables(folder, results.tables, summary["data"]["simulated"])
    charts = list(_charts(fit, results.tables, experiment.interval)) if experiment.figures else []
    # Helper processes could not import a user's own drawing functions.
    figures = write_figures(folder, charts, summary, show, in_parallel=not sources_of(experiment.model))
    summary["run"]["seconds"] = seconds()
    write_report(
        folder, "report.html.jinja", experiment, summary, figures=figures, tables=list(results.tables),
        exhibits=list(fit.exhibits(results.tables, results.metrics, experiment.interval)),
        has_truth=any("truth" in table for table in results.tables.values()),
        has_standard_scale=any(map(is_standardised, summary["estimates"])),
    )  # fmt: skip
    write_text(folder.summary, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def write_tables(folder: RunFolder, tables: Tables, simulated: bool) -> None:
    (folder.path / "tables").mkdir(exist_ok=True)
    for name, table in tables.items():
        with replacing(folder.path / "tables" / f"{name}.csv") as partial:
            write_csv(table.assign(simulated=True) if simulated else table, partial)


def write_figures(
    folder: RunFolder, charts: list[Chart], summary: Summary, show: Callable[[str, bytes], None] | None = None,
    in_parallel: bool = True,
) -> dict[str, dict[str, str]]:  # fmt: skip
    """Returns them as a report embeds them."""
    (folder.path / "figures").mkdir(exist_ok=True)
    notice = notice_for(summary["data"]["simulated"], "" if summary["convergence"]["converged"] else "not converged")
    figures: dict[str, dict[str, str]] = {}
    for chart, png in zip(charts, render_all(charts, notice, thread_count() if in_parallel else 1), strict=True):
        name = re.sub(r"[^\w-]+", "_", chart.name)[:100]
        name = f"{name}_{len(figures)}" if name in figures else name
        with replacing(folder.path / "figures" / f"{name}.png") as partial:
            partial.write_bytes(png)
        if show:
            show(name, png)
        figures[name] = {"title": chart.title, "caption": chart.caption, "png": base64.b64encode(png).decode()}
    return figures


def write_report(folder: RunFolder, template: str, experiment: Experiment, summary: Summary, **parts: Any) -> None:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("torchbnp.experiment", "templates"), autoescape=True)
    environment.filters["number"] = format_number
    page = environment.get_template(template).render(
        title=experiment.title, config=experiment.to_yaml(), rhat_limit=RHAT_LIMIT, ess_limit=ESS_LIMIT, **parts,
        **summary,
    )  # fmt: skip
    write_text(folder.report, page)


def _charts(fit: Fit, tables: Tables, interval: float) -> Iterator[Chart]:
    yield from fit.charts(tables, interval)
    if "comparison" in tables:
        yield comparison_chart(tables["comparison"])
    if "adaptation" in tables:
        yield adaptation_chart(tables["adaptation"])
    else:
        yield trace_chart({marked(name): values.numpy() for name, values in fit.scalars().items()})


def notice_for(simulated: bool, state: str) -> str:
    """What a reader of a figure must not miss."""
    return ", ".join(filter(None, ["simulated data" if simulated else "", state])).upper()


def verdict_line(convergence: Mapping[str, Any]) -> str:
    verdict = "Converged" if convergence["converged"] else "NOT CONVERGED"
    rhat, ess = format_number(convergence["max_rhat"], ".3f"), format_number(convergence["min_ess"], ".0f")
    return f"{verdict}: largest R-hat {rhat}, smallest ESS {ess}."


def closing_summary(summary: Summary, folder: RunFolder) -> str:
    convergence, data = summary["convergence"], summary["data"]
    rows = "simulated rows" if data["simulated"] else "rows"
    rows += f" ({data['observations']:,} observations)" if data["observations"] != data["rows_used"] else ""
    lines = [f"Fitted {data['rows_used']:,} {rows} in {summary['run']['seconds']:.0f} s.", verdict_line(convergence)]
    if summary["run"]["stopped_by"] == "max_minutes" and convergence["converged"]:
        lines.append("The time ran out before the stricter aims were met; --resume would sharpen the estimates.")
    headline = [name for name in summary["estimates"] if not is_standardised(name)][:MOST_PRINTED]
    width = max([20, *map(len, [*headline, *summary["metrics"]])])
    for name, estimate in summary["estimates"].items():
        if name in headline:
            mean, lower, upper = (format_number(estimate[key]) for key in ("mean", "lower", "upper"))
            lines.append(f"  {name:<{width}} {mean} ({summary['interval']:.0%} interval {lower} to {upper})")
    shown = (
        "starting_level",
        "truncation_level",
        "lpml",
        "lpml_by_subject",
        "density_distance",
        "holdout_log_score",
        "band_coverage",
        "regime_accuracy",
    )
    lines += [
        f"  {name:<{width}} {format_number(value)}"
        for name, value in summary["metrics"].items()
        if name.partition("[")[0] in shown
    ]
    return "\n".join([*lines, *(f"warning: {warning}" for warning in summary["warnings"]), f"Report: {folder.report}"])


def format_number(value: float | None, style: str | None = None) -> str:
    if value is None:
        return "undefined"
    return format(value, style or (",.0f" if abs(value) >= 1000 else ".3g"))


def without_non_finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: without_non_finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value

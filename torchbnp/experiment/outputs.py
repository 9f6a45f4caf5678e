"""Writing a finished run's summary, tables, figures and report."""

import json
from collections.abc import Callable, Iterable

from torchbnp.base.extensions import sources_of
from torchbnp.base.files import replacing, write_text
from torchbnp.data.reading.formats.spreadsheets import write_csv
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.presenting import all_charts, page_of
from torchbnp.plots.chart import Chart
from torchbnp.posterior.pointwise import PARETO_LIMIT
from torchbnp.posterior.standardised import is_standardised
from torchbnp.reporting.page import Rendered, rendered
from torchbnp.reporting.results import Results, Tables
from torchbnp.reporting.summary import Summary, format_number, verdict_line

MOST_PRINTED = 16  # estimates


def write_outputs(
    folder: RunFolder, experiment: Experiment, fit: Fit, results: Results, summary: Summary,
    show: Callable[[str, bytes], None], seconds: Callable[[], float],
) -> None:  # fmt: skip
    """summary.json comes last, so that it vouches for the rest. `show` also gets each figure."""
    write_tables(folder, results.tables, summary["data"]["simulated"])
    figures = write_figures(folder, experiment, all_charts(fit, results.tables, experiment.interval), summary)
    for name, figure in figures.items():
        show(name, figure.files["png"])
    summary["run"]["seconds"] = seconds()
    write_report(folder, experiment, fit, results, summary, figures)
    write_text(folder.summary, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def write_figures(
    folder: RunFolder, experiment: Experiment, charts: Iterable[Chart], summary: Summary
) -> dict[str, Rendered]:
    (folder.path / "figures").mkdir(exist_ok=True)
    # Helper processes could not import a user's own drawing functions.
    in_parallel, vector = not sources_of(experiment.model), experiment.vector_figures or None
    figures = rendered(list(charts) if experiment.figures else [], summary, vector, in_parallel)
    for name, figure in figures.items():
        for suffix, content in figure.files.items():
            with replacing(folder.path / "figures" / f"{name}.{suffix}") as partial:
                partial.write_bytes(content)
    return figures


def write_report(
    folder: RunFolder,
    experiment: Experiment,
    fit: Fit,
    results: Results,
    summary: Summary,
    figures: dict[str, Rendered],
) -> None:
    beside = {"tables": list(results.tables), "vector": experiment.vector_figures}
    write_text(folder.report, page_of(fit, results, summary, figures, experiment.title, experiment.to_yaml(), **beside))


def write_tables(folder: RunFolder, tables: Tables, simulated: bool) -> None:
    (folder.path / "tables").mkdir(exist_ok=True)
    for name, table in tables.items():
        with replacing(folder.path / "tables" / f"{name}.csv") as partial:
            write_csv(table.assign(simulated=True) if simulated else table, partial)


def closing_summary(summary: Summary, folder: RunFolder) -> str:
    convergence, data = summary["convergence"], summary["data"]
    rows = "simulated rows" if data["simulated"] else "rows"
    rows += f" ({data['observations']:,} observations)" if data["observations"] != data["rows_used"] else ""
    lines = [f"Fitted {data['rows_used']:,} {rows} in {summary['run']['seconds']:.0f} s.", verdict_line(convergence)]
    if summary["run"]["stopped_by"] == "max_minutes" and convergence["converged"]:
        lines.append("The time ran out before the stricter aims were met; --resume would sharpen the estimates.")
    lines += filter(None, [summary.get("answer")])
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
        "mohns_rho",
        "regime_accuracy",
    )
    lines += [
        f"  {name:<{width}} {format_number(value)}"
        for name, value in summary["metrics"].items()
        if name.partition("[")[0] in shown
    ]
    if count := summary["metrics"].get("unreliable_lpml_terms"):
        lines.append(f"  The LPML has {count:,} term(s) with a Pareto k above {PARETO_LIMIT}, which are unreliable.")
    lines += [f"warning: {warning}" for warning in summary["warnings"]]
    first = summary.get("maturity_model")
    if first and first["convergence"]["converged"] and not convergence["converged"]:
        lines.append(
            "Dynamic ordinal regression has not converged, but the maturity model has, and its answer stands: "
            + first["answer"]
        )
    lines += exports_lines(summary["exports"], folder) if "exports" in summary else []
    return "\n".join([*lines, f"Report: {folder.report}"])


def exports_lines(exports: Summary, folder: RunFolder) -> list[str]:
    files = f"Exports: {folder.exports}, with {', '.join(exports['files'])}"
    return [exports["reason"], *[files] * bool(exports["files"])]

"""From a fit to its summary, figures and page. A fit is `Any` here, since it is the fit that calls these."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd
from torch import Tensor

from torchbnp.data.structures import overview
from torchbnp.inference.diagnostics import diagnose, nested
from torchbnp.posterior import adaptation
from torchbnp.posterior.bands import RHAT_LIMIT
from torchbnp.posterior.standardised import marked
from torchbnp.reporting.results import Results, Tables
from torchbnp.reporting.summary import FitSummary, Summary, pareto_metrics, summarise, verdict_line

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart
    from torchbnp.reporting.page import Rendered


def adaptation_results(fit: Any) -> Results:
    if not fit.draws.weighting():
        return Results()
    statistics = fit.sample_stats
    tables = {"adaptation": adaptation.history_of(statistics)}
    return Results(tables, adaptation.metrics_of(statistics), adaptation.warnings_of(statistics))


def holdout_results(fit: Any, table: pd.DataFrame, totals: Tensor) -> Results:
    """From a table with each row's `log_score`, and the sum of their log likelihoods under each (chain, draw)."""
    with nested(fit.superchains):
        found = diagnose(totals)
    is_weighted = fit.draws.weighting() is not None
    rhat = fit.estimates()["rhat"].max() if is_weighted else float(found.rhat)
    metrics = {
        "holdout_rows": len(table),
        "holdout_log_score": table["log_score"].mean(),
        "holdout_log_score_se": table["log_score"].sem(),
        "holdout_rhat": rhat,
    }
    if not is_weighted:
        metrics["holdout_ess"] = float(found.ess)
    warnings = [f"In the hold-out refit: {message}" for message in adaptation_results(fit).warnings]
    if not rhat <= RHAT_LIMIT:
        warnings.insert(0, f"The hold-out refit has not converged: its R-hat is {rhat:.3f}. Raise holdout.effort.")
    return Results({"holdout": table}, metrics, warnings)


def all_results(fit: Any, interval: float) -> Results:
    """All that a report holds of one fit."""
    results = Results({"estimates": fit.estimates(interval)}, warnings=[*fit._misfits, *fit.problem.source.warnings])
    with nested(fit.superchains):
        results.add(fit.results(interval))
    results.metrics |= pareto_metrics(fit.pointwise_terms)
    results.add(adaptation_results(fit))
    return results


def summary_of(fit: Any, results: Results, interval: float) -> Summary:
    lengths = {"chains": fit.posterior.sizes["chain"], "draws": fit.posterior.sizes["draw"]}
    return summarise(fit.model.kind, fit.problem.source, results, lengths | fit.run, interval, in_python=True)


def in_brief(fit: Any, tables: Tables, interval: float) -> FitSummary:
    """Without the criteria, which can take longer than the sampling did."""
    tables = tables | fit._summary_results.tables
    warnings = [*fit._misfits, *fit.problem.source.warnings, *fit.model_warnings(), *adaptation_results(fit).warnings]
    warnings += fit._summary_results.warnings
    results = Results({"estimates": fit.estimates(interval)} | tables, warnings=warnings)
    summary, source = summary_of(fit, results, interval), fit.problem.source
    run, convergence = summary["run"], summary["convergence"]
    heading = (
        f"{type(fit.model).__name__} of {source.rows_used:,} {'simulated ' * source.simulated}rows: "
        f"{run['chains']} chains × {run['draws']:,} draws, with {100 * interval:g}% intervals"
    )
    return FitSummary(
        heading,
        convergence["converged"],
        verdict_line(convergence),
        fit.answer(tables),
        results.tables["estimates"],
        summary["warnings"],
    )


def all_charts(fit: Any, tables: Tables, interval: float) -> Iterator["Chart"]:
    from torchbnp.plots.forest import comparison_chart
    from torchbnp.plots.panels import adaptation_chart, trace_chart

    yield from fit.charts(tables, interval)
    if "comparison" in tables:
        yield comparison_chart(tables["comparison"])
    if "adaptation" in tables:
        yield adaptation_chart(tables["adaptation"])
    else:
        yield trace_chart({marked(name): values.numpy() for name, values in fit.scalars().items()})


def page_of(
    fit: Any, results: Results, summary: Summary, figures: "dict[str, Rendered]", title: str, config: str, **beside: Any
) -> str:
    """beside: the `tables` and `vector` figures of a run folder."""
    from torchbnp.reporting.page import methods, page

    answer = summary.get("answer") or fit.answer(results.tables)
    return page(
        "report.html.jinja", summary | {"answer": answer}, title=title, config=config, figures=figures, **beside,
        columns=overview.of_data(fit.problem.data),
        methods=methods(fit.describe(), summary),
        exhibits=list(fit.exhibits(results.tables, results.metrics, summary["interval"])),
        has_truth=any("truth" in table for table in results.tables.values()),
    )  # fmt: skip

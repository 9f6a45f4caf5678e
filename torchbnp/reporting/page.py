"""The report: one HTML file that holds its figures."""

import base64
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jinja2

from torchbnp.ops.runtime.threads import thread_count
from torchbnp.plots.chart import Chart, for_screens, render_all
from torchbnp.posterior.bands import ESS_LIMIT, RHAT_LIMIT
from torchbnp.posterior.pointwise import PARETO_LIMIT
from torchbnp.posterior.standardised import is_standardised
from torchbnp.reporting.sources import cited_in
from torchbnp.reporting.summary import Summary, format_number, notice_for
from torchbnp.reporting.words import Description


class Rendered(NamedTuple):
    chart: Chart
    files: dict[str, bytes]  # by format

    @property
    def embedded(self) -> str:
        return base64.b64encode(for_screens(self.files["png"])).decode()


def by_name(charts: Sequence[Chart]) -> dict[str, Chart]:
    """Under names that any file system takes."""
    named: dict[str, Chart] = {}
    for chart in charts:
        name = re.sub(r"[^\w-]+", "_", chart.name)[:100]
        named[f"{name}_{len(named)}" if name in named else name] = chart
    return named


def notice_of(summary: Summary) -> str:
    state = "" if summary["convergence"]["converged"] else "not converged"
    return notice_for(
        summary["data"]["simulated"], "interrupted" if summary["run"].get("stopped_by") == "interrupted" else state
    )


def rendered(charts: Sequence[Chart], summary: Summary, vector: str | None, in_parallel: bool) -> dict[str, Rendered]:
    files = render_all(
        charts, notice_of(summary), ["png", *filter(None, [vector])], thread_count() if in_parallel else 1
    )
    return {name: Rendered(*pair) for name, pair in zip(by_name(charts), zip(charts, files, strict=True), strict=True)}


def page(template: str, summary: Summary, **parts: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("torchbnp.reporting", "templates"), autoescape=True)
    environment.filters["number"] = format_number
    environment.tests["standardised"] = is_standardised
    environment.globals |= {
        "rhat_limit": RHAT_LIMIT,
        "ess_limit": ESS_LIMIT,
        "pareto_limit": PARETO_LIMIT,
        "cited_in": cited_in,
    }
    return environment.get_template(template).render(**parts, **summary)


def methods(description: Description, summary: Summary) -> str:
    """A paragraph that an author can paste."""
    run, found = summary["run"], summary["convergence"]
    sentences = [description.model, description.priors]
    sentences.append(f"We drew from the posterior by {description.sampler}, in torchbnp {run['version']}.")
    sentences += _lengths(run, summary["metrics"])
    rhat = "split R-hat (Vehtari et al. 2021)"
    if superchains := run.get("superchains"):
        rhat = f"nested R-hat of {superchains} superchains (Vehtari et al. 2021; Margossian et al. 2024)"
    if found["max_rhat"] is not None and found["min_ess"] is not None:
        sentences.append(
            f"Over all reported quantities the largest rank-normalised {rhat} was "
            f"{found['max_rhat']:.3f}, and the smallest bulk and tail effective sample sizes were "
            f"{found['min_ess']:.0f} and {format_number(found['min_ess_tail'], '.0f')}."
        )
    sentences += [] if found["converged"] else ["THE CHAINS HAD NOT CONVERGED."]
    sentences.append(f"Estimates are posterior means with equal-tailed {100 * summary['interval']:g}% intervals.")
    return " ".join(filter(None, [*sentences, "The data were simulated." * summary["data"]["simulated"]]))


def _lengths(run: Mapping[str, Any], metrics: Mapping[str, float]) -> list[str]:
    if "thin" not in run:  # a fit that was saved without them
        return [f"We kept {run['draws']:,} draws from each of {run['chains']} chains."]
    apart = f", {run['thin']} sweeps apart" * (run["thin"] > 1)
    sentences = [
        f"Each of {run['chains']} chains from dispersed starts (seed {run['seed']}) discarded "
        f"{run['warmup'] * run['thin']:,} sweeps and kept {run['draws']:,} draws{apart}."
    ]
    reasons = {
        "converged": "The run stopped itself once its diagnostics met preset aims.",
        "max_minutes": "The run stopped at its time limit.",
        "interrupted": "The run was interrupted.",
    }
    sentences.append(reasons.get(run["stopped_by"], ""))
    if "truncation_level" in metrics:
        sentences.append(
            "Those draws were the particles of an adaptive truncation (Griffin 2016), which went on to level "
            f"{metrics['truncation_level']:.0f}."
        )
    return sentences

"""A run's summary, as summary.json holds it and as a fit shows it."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchbnp.base.version import __version__
from torchbnp.posterior.bands import Convergence, until_of
from torchbnp.posterior.pointwise import PARETO_LIMIT
from torchbnp.posterior.standardised import marked
from torchbnp.reporting.results import Results

FORMAT = 1
ESTIMATE_KEYS = ["mean", "sd", "lower", "upper", "mcse", "rhat", "ess", "ess_tail", "scale"]
INTERRUPTED = "INTERRUPTED: these are the draws that had been made by then. fit.extend() samples on."
MOST_SHOWN = 40  # estimates

Summary = dict[str, Any]


def summarise(
    kind: str, source: Any, results: Results, run: Mapping[str, Any], interval: float, in_python: bool = False
) -> Summary:
    """Numbers that are undefined or infinite become null."""
    convergence = Convergence.of(results.tables)
    budget = run.get("max_minutes") if run.get("stopped_by") == "max_minutes" else None
    warnings = [] if convergence.converged else [convergence.warning(budget, in_python, until_of(run))]
    warnings += [INTERRUPTED] * (run.get("stopped_by") == "interrupted")
    estimates = results.tables["estimates"].set_index("parameter")
    summary = {
        "format": FORMAT,
        "model": kind,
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
        "interval": interval,
        "estimates": estimates.filter(ESTIMATE_KEYS).to_dict("index"),
        "metrics": results.metrics,
        "convergence": vars(convergence),
        "warnings": warnings + results.warnings,
        "run": {"version": __version__, **run},
    }
    return without_non_finite(summary)


@dataclass(frozen=True, repr=False)
class FitSummary:
    """What a fit says in brief. It prints as text, and shows as a table in a notebook."""

    heading: str
    converged: bool
    verdict: str
    answer: str
    estimates: pd.DataFrame
    warnings: list[str]

    def __repr__(self) -> str:
        table = self._cells().to_string(index=False)
        return "\n".join(
            filter(
                None, [self.heading, self.verdict, self.answer, table, *(f"warning: {each}" for each in self.warnings)]
            )
        )

    def _repr_html_(self) -> str:
        def boxed(text: str, colour: str) -> str:
            return f'<p style="border-left: 4px solid {colour}; padding-left: .6em">{html.escape(text)}</p>'

        parts = [
            f"<p><b>{html.escape(self.heading)}</b></p>",
            boxed(self.verdict, "#009e73" if self.converged else "#b00020"),
        ]
        parts += [f"<p>{html.escape(self.answer)}</p>", self._cells().to_html(index=False, border=0)]
        return f"<div>{''.join(parts + [boxed(each, '#e69f00') for each in self.warnings])}</div>"

    def _cells(self) -> pd.DataFrame:
        styles = {"mean": None, "sd": None, "lower": None, "upper": None, "rhat": ".3f", "ess": ".0f"}
        shown = self.estimates.head(MOST_SHOWN)
        cells = {
            name: [format_number(without_non_finite(each), style) for each in shown[name]]
            for name, style in styles.items()
        }
        table = pd.DataFrame({"parameter": shown["parameter"].map(marked), **cells})
        if len(self.estimates) > MOST_SHOWN:
            table.loc[len(table)] = [f"and {len(self.estimates) - MOST_SHOWN} more", *[""] * len(styles)]
        return table


def pareto_metrics(pointwise: pd.DataFrame) -> dict[str, float]:
    if "pareto_k" not in pointwise:
        return {}
    shapes = pointwise["pareto_k"]
    return {"largest_pareto_k": shapes.max(), "unreliable_lpml_terms": int((shapes > PARETO_LIMIT).sum())}


def notice_for(simulated: bool, state: str) -> str:
    """What a reader of a figure must not miss."""
    return ", ".join(filter(None, ["simulated data" if simulated else "", state])).upper()


def verdict_line(convergence: Mapping[str, Any]) -> str:
    verdict = "Converged" if convergence["converged"] else "NOT CONVERGED"
    rhat, ess = format_number(convergence["max_rhat"], ".3f"), format_number(convergence["min_ess"], ".0f")
    return f"{verdict}: largest R-hat {rhat}, smallest ESS {ess}."


def format_number(value: float | None, style: str | None = None) -> str:
    if value is None:
        return "undefined"
    return format(value, style or (",.0f" if abs(value) >= 1000 else ".3g"))


def without_non_finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: without_non_finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value

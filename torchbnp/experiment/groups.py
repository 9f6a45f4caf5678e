"""An experiment with `by`: a run for each group, and a report that compares them."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass

from torchbnp.data.reading.filters import Group, group_name
from torchbnp.experiment import outputs
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.outline import Groups
from torchbnp.experiment.plan import Plan
from torchbnp.experiment.runner import placed, run_plan, say, working_team
from torchbnp.files import write_text
from torchbnp.modelling.grouping import stacked
from torchbnp.plots.groups import group_charts
from torchbnp.posterior.bands import Convergence
from torchbnp.reporting.page import page
from torchbnp.reporting.results import Tables
from torchbnp.reporting.summary import FORMAT, Summary, verdict_line, without_non_finite
from torchbnp.version import __version__


@dataclass(frozen=True)
class _Finished:
    group: Group
    folder: RunFolder
    summary: Summary
    tables: Tables


def run_groups(experiment: Experiment, folder: RunFolder, device_name: str, resume: bool) -> Summary | None:
    """As `run_experiment`. Every group has the experiment's seed, so it is what `data.where` alone would give."""
    started = time.monotonic()
    plans = Groups(experiment, Plan)
    experiment, placement = placed(experiment, [plan for _, plan in plans.plans], folder, device_name)
    with working_team(experiment, placement, folder, resume) as team:
        renew_budget = team.leaders(folder.summary.exists())
        if team.leads:
            folder.write_settings(folder.config, experiment)
            folder.summary.unlink(missing_ok=True)
            say(*(f"warning: {warning}" for warning in plans.warnings), f"{len(plans.plans)} group(s) to fit.")
        finished = []
        for (group, plan), own in zip(plans.plans, folder.of_groups([g for g, _ in plans.plans]), strict=True):
            settings, begun = experiment.of_group(group), team.leaders(own.config.exists())
            settings = own.continued(settings) if begun else settings
            with own.claimed(begun, team.leads):
                outcome = run_plan(settings, plan, own, placement.device, team, time.monotonic(), renew_budget)
            if outcome:
                finished.append(_Finished(group, own, *outcome))
        return _compare(experiment, folder, plans, finished, time.monotonic() - started) if team.leads else None


def closing_summary(summary: Summary, folder: RunFolder) -> str:
    lines = [
        f"{each['name']}: {each['data']['rows_used']:,} rows. {verdict_line(each['convergence'])}"
        for each in summary["groups"]
    ]
    return "\n".join([*lines, *(f"warning: {warning}" for warning in summary["warnings"]), f"Report: {folder.report}"])


def write_comparison(
    experiment: Experiment, folder: RunFolder, summary: Summary, groups: Sequence[tuple[Group, Tables]]
) -> None:
    """The figures and the page that set the groups side by side."""
    names = list(dict.fromkeys(name for _, tables in groups for name in tables))
    named = {name: {group_name(group): tables[name] for group, tables in groups if name in tables} for name in names}
    figures = outputs.write_figures(folder, experiment, group_charts(named, experiment.interval), summary)
    parts = {"title": experiment.title, "config": experiment.to_yaml(), "vector": experiment.vector_figures}
    write_text(folder.report, page("groups.html.jinja", summary, figures=figures, tables=names, **parts))


def _compare(
    experiment: Experiment, folder: RunFolder, plans: Groups[Plan], finished: Sequence[_Finished], seconds: float
) -> Summary:
    names = dict.fromkeys(name for each in finished for name in each.tables)
    by_table = {name: [(each.group, each.tables[name]) for each in finished if name in each.tables] for name in names}
    tables = {name: stacked(parts) for name, parts in by_table.items()}
    summary = _summarise(experiment, plans, finished, Convergence.of(tables), seconds)
    outputs.write_tables(folder, tables, summary["data"]["simulated"])

    write_comparison(experiment, folder, summary, [(each.group, each.tables) for each in finished])
    write_text(folder.summary, json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary


def _summarise(
    experiment: Experiment, plans: Groups[Plan], finished: Sequence[_Finished], convergence: Convergence, seconds: float
) -> Summary:
    """With the keys of any run's summary, so that what reads one can read this."""
    groups: list[Summary] = [
        {"name": group_name(each.group), "group": each.group, "folder": each.folder.path.name}
        | {key: each.summary[key] for key in ("data", "convergence", "metrics", "warnings", "run")}
        for each in finished
    ]
    failed = [each["name"] for each in groups if not each["convergence"]["converged"]]
    doubts = [f"NOT CONVERGED: {'; '.join(failed)}. Each group's own report says which tables."] if failed else []
    table, reasons = plans.table, {each["run"]["stopped_by"] for each in groups}
    summary = {
        "format": FORMAT,
        "model": experiment.model.kind,
        "by": experiment.by,
        "data": {
            "source": table.source,
            "simulated": table.simulated,
            "rows_read": table.rows_read,
            **{key: sum(each["data"][key] for each in groups) for key in ("rows_used", "observations")},
            "rows_filtered": table.findings.filtered,
            "rows_dropped": table.findings.dropped,
            "lines_skipped": table.findings.skipped,
        },
        "interval": experiment.interval,
        "groups": groups,
        "groups_skipped": [{"name": group_name(g), "group": g, "reason": reason} for g, reason in plans.skipped],
        "estimates": {},
        "metrics": {},
        "convergence": vars(convergence) | {"converged": not failed},
        "warnings": doubts + plans.warnings,
        "run": {
            "stopped_by": "max_minutes" if "max_minutes" in reasons else min(reasons),
            "seed": experiment.seed,
            "version": __version__,
            "seconds": seconds,
        },
    }
    return without_non_finite(summary)

"""An experiment with `by`: a run for each group, and a report that compares them."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import torch

from torchbnp.base.errors import InputError
from torchbnp.base.files import write_text
from torchbnp.base.version import __version__
from torchbnp.data.reading.filters import Group, group_name
from torchbnp.experiment import outputs
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.outline import Groups
from torchbnp.experiment.plan import Plan
from torchbnp.experiment.runner import placed, require_resumable, run_plan, say
from torchbnp.inference.team import Team
from torchbnp.modelling.differences import GroupDraws, differences
from torchbnp.modelling.grouping import draws_of_group, stacked
from torchbnp.ops.runtime.dispatch import summarising
from torchbnp.plots.groups import group_charts
from torchbnp.posterior.bands import Convergence
from torchbnp.reporting.page import page
from torchbnp.reporting.results import Exhibit, Tables
from torchbnp.reporting.summary import FORMAT, Summary, verdict_line, without_non_finite
from torchbnp.reporting.words import estimate

OF_EACH_GROUP = ("data", "answer", "convergence", "metrics", "exports", "warnings", "run")
MOST_PRINTED_DIFFERENCES, MOST_SHOWN_DIFFERENCES = 8, 60


@dataclass(frozen=True)
class _Finished:
    group: Group
    folder: RunFolder
    summary: Summary
    tables: Tables
    draws: GroupDraws


def run_groups(experiment: Experiment, folder: RunFolder, device_name: str, resume: bool) -> Summary | None:
    """As `run_experiment`. Every group has the experiment's seed, so it is what `data.where` alone would give."""
    started = time.monotonic()
    plans = Groups(experiment, Plan)
    with placed(experiment, [plan for _, plan in plans.plans], folder, device_name) as (experiment, device, team):
        return _run_each(experiment, plans, folder, device, team, resume, started)


def _run_each(
    experiment: Experiment, plans: Groups, folder: RunFolder, device: torch.device, team: Team, resume: bool,
    started: float,
) -> Summary | None:  # fmt: skip
    folders = folder.of_groups([group for group, _ in plans.plans])
    if resume:
        _require_same_groups(folder, folders)
        for (group, plan), own in zip(plans.plans, folders, strict=True):
            require_resumable(experiment.of_group(group), plan, own)
    with folder.claimed(resume, team.leads):
        renew_budget = team.leaders(folder.summary.exists())
        if team.leads:
            folder.write_settings(folder.config, experiment)
            folder.summary.unlink(missing_ok=True)
            say(*(f"warning: {warning}" for warning in plans.warnings), f"{len(plans.plans)} group(s) to fit.")
        finished: list[_Finished] = []
        for (group, plan), own in zip(plans.plans, folders, strict=True):
            settings, begun = experiment.of_group(group), team.leaders(own.config.exists())
            settings = own.continued(settings) if begun else settings
            with own.claimed(begun, team.leads):
                outcome = run_plan(settings, plan, own, device, team, time.monotonic(), renew_budget)
            if outcome:
                with summarising():
                    draws = draws_of_group(group, len(finished), outcome.fit, outcome.tables)
                finished.append(_Finished(group, own, outcome.summary, outcome.tables, draws))
        return _compare(experiment, folder, plans, finished, time.monotonic() - started) if team.leads else None


def closing_summary(summary: Summary, folder: RunFolder) -> str:
    lines = [
        f"{each['name']}: {each['data']['rows_used']:,} rows. {verdict_line(each['convergence'])}"
        + f"\n  {each['answer']}" * bool(each["answer"])
        for each in summary["groups"]
    ]
    lines += [
        f"  {row['group']} − {row['other']}, {row['quantity']}: {estimate(row)}" for row in summary["differences"]
    ]
    lines.append(f"All differences: {folder.path / 'tables' / 'differences.csv'}")
    for each in summary["groups"]:
        if exports := each.get("exports"):
            place = folder.path / each["folder"] / "exports"
            lines.append(f"Exports of {each['name']}: {place if exports['files'] else exports['reason']}")
    return "\n".join([*lines, *(f"warning: {warning}" for warning in summary["warnings"]), f"Report: {folder.report}"])


def write_comparison(
    experiment: Experiment,
    folder: RunFolder,
    summary: Summary,
    groups: Sequence[tuple[Group, Tables]],
    differing: pd.DataFrame | None,
) -> None:
    """The figures and the page that set the groups side by side."""
    names = list(dict.fromkeys(name for _, tables in groups for name in tables))
    named = {name: {group_name(group): tables[name] for group, tables in groups if name in tables} for name in names}
    figures = outputs.write_figures(folder, experiment, group_charts(named, experiment.interval), summary)
    parts = {"title": experiment.title, "config": experiment.to_yaml(), "vector": experiment.vector_figures}
    exhibits = [] if differing is None or differing.empty else [_exhibit(differing, experiment.interval)]
    names += ["differences"] * (differing is not None)
    page_text = page("groups.html.jinja", summary, figures=figures, tables=names, leading=exhibits, **parts)
    write_text(folder.report, page_text)


def _require_same_groups(folder: RunFolder, now: Sequence[RunFolder]) -> None:
    begun, wanted = {path.parent.name for path in folder.path.glob("*/config.yaml")}, {own.path.name for own in now}
    # A run that was stopped has not begun all its groups.
    if changed := sorted(begun ^ wanted if folder.summary.exists() else begun - wanted):
        raise InputError(
            f"cannot resume: the data's groups have changed since the run began ({', '.join(changed[:8])})"
        )


def _leading(differing: pd.DataFrame) -> pd.DataFrame:
    """The rows of the first table, which is a survey's thresholds and otherwise the estimates."""
    return differing[differing["table"] == differing["table"].iloc[0]] if len(differing) else differing


def _exhibit(differing: pd.DataFrame, interval: float) -> Exhibit:
    rows = _leading(differing).head(MOST_SHOWN_DIFFERENCES)
    cells = {
        "Groups": rows["group"] + " − " + rows["other"],
        "Quantity": rows["quantity"],
        "Difference": [
            estimate(row) if row["converged"] else f"{estimate(row)}, not converged" for row in rows.to_dict("records")
        ],
    }
    caption = f"Posterior means with {100 * interval:g}% intervals. differences.csv has all {len(differing):,}."
    return Exhibit("", f"Differences between the groups' {rows['table'].iloc[0]}", caption, pd.DataFrame(cells))


def _compare(
    experiment: Experiment, folder: RunFolder, plans: Groups[Plan], finished: Sequence[_Finished], seconds: float
) -> Summary:
    names = dict.fromkeys(name for each in finished for name in each.tables)
    by_table = {name: [(each.group, each.tables[name]) for each in finished if name in each.tables] for name in names}
    tables = {name: stacked(parts) for name, parts in by_table.items()}
    summary = _summarise(experiment, plans, finished, Convergence.of(tables), seconds)
    differing = differences([each.draws for each in finished], experiment.interval)
    summary["differences"] = _leading(differing).head(MOST_PRINTED_DIFFERENCES).to_dict("records")
    outputs.write_tables(folder, tables | {"differences": differing}, summary["data"]["simulated"])

    write_comparison(experiment, folder, summary, [(each.group, each.tables) for each in finished], differing)
    write_text(folder.summary, json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary


def _summarise(
    experiment: Experiment, plans: Groups[Plan], finished: Sequence[_Finished], convergence: Convergence, seconds: float
) -> Summary:
    """With the keys of any run's summary, so that what reads one can read this."""
    groups: list[Summary] = [
        {"name": group_name(each.group), "group": each.group, "folder": each.folder.path.name}
        | {key: each.summary[key] for key in OF_EACH_GROUP if key in each.summary}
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

"""One experiment, from its settings to a whole run folder."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import torch

from torchbnp.experiment.config import Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.handover import Outcome, beside_maturity_model, write_exports
from torchbnp.experiment.outputs import exports_lines, write_outputs
from torchbnp.experiment.plan import Plan
from torchbnp.experiment.sources import add_truth
from torchbnp.experiment.stage import Stage, require_same_data
from torchbnp.fisheries.fit import SurveyFit
from torchbnp.inference.team import Team, joined_team
from torchbnp.modelling.checkpoint import Checkpoint
from torchbnp.modelling.fitting import facts_of
from torchbnp.modelling.judging import asked_of
from torchbnp.modelling.monitoring import Monitor
from torchbnp.modelling.placement import Job, agreed, explained_shortage, place
from torchbnp.modelling.presenting import all_results
from torchbnp.ops.runtime import guard
from torchbnp.ops.runtime.dispatch import kernels_for, summarising, use_kernels
from torchbnp.ops.runtime.threads import own_threads
from torchbnp.reporting.board import Board
from torchbnp.reporting.results import Results
from torchbnp.reporting.summary import Summary, summarise, verdict_line


def run_experiment(experiment: Experiment, folder: RunFolder, device_name: str, resume: bool) -> Summary | None:
    """Everything that the input can get wrong is checked before the folder is made or changed.

    Of several processes, only the leader writes to the folder and returns the summary.
    """
    started, plan = time.monotonic(), Plan(experiment)
    with placed(experiment, [plan], folder, device_name) as (experiment, device, team):
        if resume and plan.first:
            require_resumable(experiment, plan, folder)
        with folder.claimed(resume, team.leads):
            renew_budget = team.leaders(folder.summary.exists())
            outcome = run_plan(experiment, plan, folder, device, team, started, renew_budget)
    return outcome.summary if outcome else None


@contextmanager
def placed(
    experiment: Experiment, plans: Sequence[Plan], folder: RunFolder, device_name: str
) -> Iterator[tuple[Experiment, torch.device, Team]]:
    """Choose the device and the chains to suit the largest plan, and tell them all. A run stays where it began."""
    largest = max(plans, key=lambda plan: plan.memory.total)
    with use_kernels(experiment.kernels, experiment.precision):
        job = Job(largest.kernel, experiment.sampler, len(largest.problem.records))
        own = place(job, device_name, folder.device_type())
    with joined_team(own.device) as team:
        placement = agreed(own, team)
        for plan in plans:
            plan.use_chains(placement.chains)
        largest.memory.require(experiment.memory_limit_gb)
        team.shares(placement.chains)
        if team.leads and placement.reason:
            say(placement.reason)
        with use_kernels(placement.kernels, experiment.precision), own_threads(), explained_shortage():
            yield experiment.with_lengths({"chains": placement.chains}), placement.device, team


def run_plan(
    experiment: Experiment, plan: Plan, folder: RunFolder, device: torch.device, team: Team, started: float,
    renew_budget: bool,
) -> Outcome | None:  # fmt: skip
    """Resuming a run that has reported asks to `renew_budget`. One that was cut short gets the time it had left."""

    def stages() -> list[Stage]:
        assess, path = asked_of(experiment.sampler, experiment.interval), folder.checkpoint("main")
        main = Stage(plan.problem, experiment.sampler, experiment.seed, path, device, team, assess, renew_budget)
        return [main, *plan.refits.stages(folder, device, team, renew_budget)]

    first = _run_maturity_model(experiment, plan, folder, device, team, renew_budget)
    if team.leads:
        return _lead(experiment, plan, folder, device, team, stages, started, first)
    stages()[0].sample("", experiment.checkpoint_seconds)
    plan.refits.sample()
    return None


def require_resumable(experiment: Experiment, plan: Plan, folder: RunFolder) -> None:
    """For a run that holds further runs, which must all be checked before any of them is changed."""
    if folder.config.exists():
        folder.continued(experiment)
    if (path := folder.checkpoint("main")).exists():
        require_same_data(plan.problem, Checkpoint.read(path), path)
    if first := experiment.maturity_experiment():
        require_resumable(first, plan.first, folder.of_maturity_model)


def _run_maturity_model(
    experiment: Experiment, plan: Plan, folder: RunFolder, device: torch.device, team: Team, renew_budget: bool
) -> Outcome | None:
    """As a whole run in a folder of its own. Its answer and exports stand even if what follows is stopped."""
    settings, own = experiment.maturity_experiment(), folder.of_maturity_model
    if not (settings and plan.first):
        return None
    if team.leads and not folder.config.exists():
        folder.write_settings(folder.config, experiment)
    begun = team.leaders(own.config.exists())
    settings = own.continued(settings) if begun else settings
    with own.claimed(begun, team.leads):
        outcome = run_plan(settings, plan.first, own, device, team, time.monotonic(), renew_budget)
    if outcome:
        lines = [f"The maturity model. {verdict_line(outcome.summary['convergence'])}", outcome.summary["answer"]]
        if "ogive" in outcome.tables and not folder.summary.exists():
            lines += exports_lines(write_exports(experiment, folder, outcome, None), folder)
        print(
            *lines,
            f"Its report: {own.report}",
            "Now dynamic ordinal regression, which takes minutes.",
            sep="\n",
            flush=True,
        )
    return outcome


def _lead(
    experiment: Experiment, plan: Plan, folder: RunFolder, device: torch.device, team: Team,
    start_stages: Callable[[], list[Stage]], started: float, first: Outcome | None,
) -> Outcome:  # fmt: skip
    source, refits = plan.problem.source, plan.refits
    if not folder.config.exists():
        folder.write_settings(folder.config, experiment)
    say(str(plan), f"Writing to {folder.path}. To watch: tensorboard --logdir {folder.tensorboard}")
    if kernels_for(device) != "reference":
        say("The first run on a machine compiles the kernels, which takes up to a minute.")
    main, *_ = stages = start_stages()
    earlier_seconds = sum(stage.seconds for stage in stages)
    folder.write_settings(folder.config, experiment)
    folder.summary.unlink(missing_ok=True)  # it vouches for the draws, which are about to change

    def preview() -> Any:
        fit = main.fit()
        results = Results(fit.preview(experiment.interval))
        add_truth(experiment, results)
        return fit.charts(results.tables, experiment.interval)

    settings, sampling = experiment.to_settings(), main.sampling
    with closing(Board(folder.tensorboard, settings, experiment.sampler.chains, sampling.iteration)) as board:
        monitor = Monitor(plan.problem, sampling, board, preview if experiment.figures else None)
        main.sample("", experiment.checkpoint_seconds, monitor, board.flush)
        fit = main.fit()
        fit.run = facts_of(sampling, experiment.seed, device) | {
            "precision": experiment.precision,
            "processes": team.size,
        }
        fit.save(folder.path / "posterior.nc")
        refits.sample()
        say("Summarising the draws and drawing the figures.")
        with summarising(device):
            results = all_results(fit, experiment.interval)
            results.add(refits.results(fit, results.tables))
            answer = fit.answer(results.tables)
        if first:
            results.add(beside_maturity_model(first, results))
        results.warnings += guard.fallback_warnings()
        add_truth(experiment, results)

        facts = fit.run | {"sampling_seconds": sum(stage.seconds for stage in stages)}
        summary = summarise(experiment.model.kind, source, results, facts, experiment.interval)
        summary["answer"] = answer
        outcome = Outcome(fit, summary, results.tables)
        if first:
            summary["maturity_model"] = {key: first.summary[key] for key in ("answer", "convergence", "metrics")}
        if isinstance(fit, SurveyFit) and "ogive" in results.tables:
            summary["exports"] = write_exports(experiment, folder, outcome, first)
        final_step = main.sampling.iteration + 1
        board.final(final_step, summary["convergence"], results.metrics)

        def seconds() -> float:
            return earlier_seconds + time.monotonic() - started

        write_outputs(folder, experiment, fit, results, summary, partial(board.figure, final_step), seconds)
    for stage in stages:
        stage.compact(fit.posterior if stage is main else None)
    return outcome


def say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)

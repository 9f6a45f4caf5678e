"""One experiment, from its settings to a whole run folder."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import torch

from torchbnp.experiment.board import Board
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.outputs import Summary, notice_for, summarise, write_outputs
from torchbnp.experiment.plan import Plan
from torchbnp.experiment.sources import add_truth
from torchbnp.experiment.stage import Stage
from torchbnp.inference.chains import Chains, Logged
from torchbnp.inference.diagnostics import FEWEST_DRAWS
from torchbnp.inference.sampling import Phase
from torchbnp.inference.team import Team, joined_team
from torchbnp.modelling.fit import adaptation_results
from torchbnp.modelling.judging import of_everything
from torchbnp.modelling.placement import Job, Placement, explained_shortage, place
from torchbnp.modelling.results import Results, Tables
from torchbnp.ops.runtime import guard
from torchbnp.ops.runtime.dispatch import kernels_for, summarising, use_kernels
from torchbnp.ops.runtime.threads import own_threads

DIAGNOSTIC_POINTS = 20  # per run
PREVIEW_SECONDS = 45  # at least, between figures during a run
PREVIEW_SHARE = 0.03  # of the time, at most


def run_experiment(experiment: Experiment, folder: RunFolder, device_name: str, resume: bool) -> Summary | None:
    """Everything that the input can get wrong is checked before the folder is made or changed.

    Of several processes, only the leader writes to the folder and returns the summary.
    """
    started, plan = time.monotonic(), Plan(experiment)
    experiment, placement = placed(experiment, [plan], folder, device_name)
    with working_team(experiment, placement, folder, resume) as team:
        renew_budget = team.leaders(folder.summary.exists())
        outcome = run_plan(experiment, plan, folder, placement.device, team, started, renew_budget)
    return outcome[0] if outcome else None


def placed(
    experiment: Experiment, plans: Sequence[Plan], folder: RunFolder, device_name: str
) -> tuple[Experiment, Placement]:
    """Choose the device and the chains to suit the largest plan, and tell them all. A run stays where it began."""
    largest = max(plans, key=lambda plan: plan.memory.total)
    with use_kernels(experiment.kernels, experiment.precision):
        job = Job(largest.kernel, experiment.sampler, len(largest.problem.records))
        placement = place(job, device_name, folder.device_type())
    experiment = experiment.with_lengths({"chains": placement.chains})
    for plan in plans:
        plan.use_chains(placement.chains)
    largest.memory.require(experiment.memory_limit_gb)
    return experiment, placement


@contextmanager
def working_team(experiment: Experiment, placement: Placement, folder: RunFolder, resume: bool) -> Iterator[Team]:
    with joined_team(placement.device) as team, use_kernels(placement.kernels, experiment.precision), own_threads():
        team.shares(experiment.sampler.chains)
        if team.leads and placement.reason:
            say(placement.reason)
        with folder.claimed(resume, team.leads), explained_shortage():
            yield team


def run_plan(
    experiment: Experiment, plan: Plan, folder: RunFolder, device: torch.device, team: Team, started: float,
    renew_budget: bool,
) -> tuple[Summary, Tables] | None:  # fmt: skip
    """Resuming a run that has reported asks to `renew_budget`. One that was cut short gets the time it had left."""

    def stages() -> list[Stage]:
        assess, path = partial(of_everything, experiment.interval), folder.checkpoint("main")
        main = Stage(plan.problem, experiment.sampler, experiment.seed, path, device, team, assess, renew_budget)
        return [main, *plan.refits.stages(folder, device, team, renew_budget)]

    if team.leads:
        return _lead(experiment, plan, folder, device, team, stages, started)
    stages()[0].sample("", experiment.checkpoint_seconds)
    plan.refits.sample()
    return None


def _lead(
    experiment: Experiment, plan: Plan, folder: RunFolder, device: torch.device, team: Team,
    start_stages: Callable[[], list[Stage]], started: float,
) -> tuple[Summary, Tables]:  # fmt: skip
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

    with closing(Board(folder.tensorboard, experiment, main.sampling.iteration)) as board:
        main.sample("", experiment.checkpoint_seconds, _Monitor(experiment, main, board), board.flush)
        fit = main.fit()
        fit.save(folder.path / "posterior.nc")
        results = Results({"estimates": fit.estimates(experiment.interval)}, warnings=list(source.warnings))
        refits.sample()
        say("Summarising the draws and drawing the figures.")
        with summarising():
            results.add(fit.results(experiment.interval))
            results.add(adaptation_results(fit))
            results.add(refits.results(fit))
        results.warnings += guard.fallback_warnings()
        add_truth(experiment, results)

        chains = main.sampling.chains
        facts = {
            "device": str(device),
            "kernels": kernels_for(device),
            "precision": experiment.precision,
            "processes": team.size,
            "sampling_seconds": sum(s.seconds for s in stages),
            "stopped_by": chains.stopped_by,
            "warmup": chains.warmup,
            "draws": chains.draws,
            "thin": chains.length.thin,
        }
        summary = summarise(experiment, source, results, facts)
        final_step = main.sampling.iteration + 1
        board.final(final_step, summary["convergence"], results.metrics)

        def seconds() -> float:
            return earlier_seconds + time.monotonic() - started

        write_outputs(folder, experiment, fit, results, summary, partial(board.figure, final_step), seconds)
    return summary, results.tables


class _Monitor:
    """Feeds TensorBoard as the main chains advance."""

    def __init__(self, experiment: Experiment, stage: Stage, board: Board) -> None:
        self._experiment, self._stage, self._board = experiment, stage, board
        self._preview_due = 0.0
        self._unlogged_seconds = 0.0

    def __call__(self, phase: Phase, outcome: Any, seconds: float) -> None:
        if isinstance(phase, Chains):
            self._unlogged_seconds += seconds
            if outcome:
                self._after_batch(phase, outcome, self._unlogged_seconds / len(outcome))
                self._unlogged_seconds = 0.0
        else:
            sampling = self._stage.sampling
            entry = outcome | {"log_evidence_ratio": outcome["log_evidence_ratio"] + sampling.starts[-1][1]}
            self._board.scalars(sampling.iteration, {f"adaptation/{name}": value for name, value in entry.items()})

    def _after_batch(self, chains: Chains, batch: list[Logged], seconds: float) -> None:
        problem, rate = self._stage.problem, chains.sampler.chains * chains.length.thin / seconds
        step = self._stage.sampling.iteration
        for own_step, (record, statistics) in enumerate(batch, step + 1 - len(batch)):
            self._board.iteration(own_step, problem.scalars(record), statistics, rate)
        every = max(FEWEST_DRAWS, chains.length.draws // DIAGNOSTIC_POINTS)
        if not chains.draws or (chains.draws % every >= len(batch) and not chains.finished):
            return
        self._board.diagnostics(step, problem.scalars(chains.posterior))
        if self._experiment.figures and time.monotonic() > self._preview_due and not chains.finished:
            started, interval = time.monotonic(), self._experiment.interval
            fit = self._stage.fit()
            with summarising():
                preview = Results(fit.preview(interval))
            add_truth(self._experiment, preview)
            for chart in fit.charts(preview.tables, interval):
                self._board.figure(step, chart.name, chart.png(notice_for(problem.source.simulated, "still sampling")))
            self._preview_due = time.monotonic() + max(PREVIEW_SECONDS, (time.monotonic() - started) / PREVIEW_SHARE)


def say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)

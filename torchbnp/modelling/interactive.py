"""Fitting from Python: with a progress bar and warnings, keeping the draws on Ctrl-C, and able to go on."""

import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchbnp.base.named import Named
from torchbnp.base.options import Count, Options, Precision
from torchbnp.base.signals import deferred_signals
from torchbnp.inference.chains import Chains
from torchbnp.inference.sampling import Phase, Sampling
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.contract import require_contract
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.fitting import DEFAULT_INTERVAL, facts_of, fit_of, fit_of_chains, show_progress, start_sampling
from torchbnp.modelling.memory import Memory
from torchbnp.modelling.placement import Job, Placement, explained_shortage, place
from torchbnp.modelling.presenting import adaptation_results
from torchbnp.modelling.problem import Problem
from torchbnp.modelling.table_making import tables_in_turn
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.runtime.threads import own_threads
from torchbnp.posterior.bands import Convergence, until_of
from torchbnp.reporting.summary import INTERRUPTED

with warnings.catch_warnings(action="ignore"):  # in a notebook without widgets, the plain bar serves
    from tqdm.auto import tqdm

Observer = Callable[[Phase, Any, float], None]


class _Extension(Options):
    draws: Count | None


def fit_with_warnings(
    problem: Problem, sampler: Sampler, seed: int, device_name: str, precision: Precision, progress: bool,
    logs: Path | None,
) -> Any:  # fmt: skip
    kernel = problem.kernel(sampler.adaptive)
    require_contract(problem, kernel)
    placement = place(Job(kernel, sampler, len(problem.records)), device_name)
    if progress and placement.reason:
        tqdm.write(placement.reason, sys.stderr)
    for message in problem.source.warnings:
        warnings.warn(message, stacklevel=3)
    sampler = sampler.model_copy(update={"chains": placement.chains})
    fit = Fitting(problem, sampler, seed, placement, precision, logs).sample(None, progress)
    _warn(fit, stacklevel=4)
    return fit


def extend_stored(
    problem: Problem, run: dict[str, Any], read: Callable[[], Named], draws: int | None, max_minutes: float | None,
    progress: bool,
) -> Any:  # fmt: skip
    """`Fit.extend` for a fit that was loaded. run: how it was sampled. read: gives its sampler's snapshot."""
    snapshot = read()
    chose_its_length = "next_look" in snapshot
    settings = {name: run[name] for name in Sampler.model_fields if name in run}
    sampler = Sampler(**settings | dict.fromkeys(["warmup", "draws", "thin"] if chose_its_length else []))
    placement = place(Job(problem.kernel(sampler.adaptive), sampler, len(problem.records)), "auto")
    fitting = Fitting(problem, sampler, run["seed"], placement, run.get("precision", "float64"), None)
    with use_kernels(placement.kernels, fitting.precision):
        earlier = start_sampling(problem, sampler, fitting.seed, placement.device)
        earlier.restore(snapshot)
    return fitting._extended(earlier, run.get("stopped_by", "fixed"), draws, max_minutes, progress)


@dataclass(frozen=True)
class Fitting:
    problem: Problem
    sampler: Sampler
    seed: int
    placement: Placement
    precision: Precision
    logs: Path | None

    def sample(self, earlier: Sampling | None, progress: bool) -> Any:
        Memory.of(self.problem.kernel(self.sampler.adaptive), self.sampler).require(None)
        with use_kernels(self.placement.kernels, self.precision), explained_shortage():
            sampling = start_sampling(self.problem, self.sampler, self.seed, self.placement.device)
            if earlier:
                sampling.restore(earlier.snapshot(), renew_budget=True)
            with own_threads(), self._logging(sampling) as observe:
                is_whole = _finish(sampling, progress, observe)
            facts = facts_of(sampling, self.seed, self.placement.device) | {"precision": self.precision}
        if not (is_whole or sampling.chains.draws):
            raise KeyboardInterrupt
        fit = fit_of(self.problem, sampling) if is_whole else fit_of_chains(self.problem, sampling.chains)
        fit.run = facts | ({} if is_whole else {"stopped_by": "interrupted", "adaptive": None})
        fit._extend = partial(self._extended, sampling, fit.run["stopped_by"])
        fit._snapshot = None if self.sampler.adaptive else sampling.snapshot  # particles would hold every state
        return fit

    def _extended(
        self, earlier: Sampling, stopped_by: str, draws: int | None, max_minutes: float | None, progress: bool
    ) -> Any:
        chains, settings = (
            earlier.chains,
            dict(self.sampler) | ({} if max_minutes is None else {"max_minutes": max_minutes}),
        )
        if (more := _Extension(draws=draws).draws) or stopped_by not in ("interrupted", "max_minutes"):
            settings |= {
                "warmup": chains.warmup,
                "thin": chains.length.thin,
                "draws": chains.draws + (more or chains.draws),
            }
        fit = replace(self, sampler=Sampler(**settings)).sample(earlier, progress)
        _warn(fit, stacklevel=4)
        return fit

    @contextmanager
    def _logging(self, sampling: Sampling) -> Iterator[Observer | None]:
        if self.logs is None:
            yield None
            return
        from torchbnp.modelling.monitoring import Monitor
        from torchbnp.reporting.board import Board

        def preview() -> Any:
            fit = fit_of_chains(self.problem, sampling.chains)
            return fit.charts(fit.preview(DEFAULT_INTERVAL), DEFAULT_INTERVAL)

        named = {"model": self.problem.model, "sampler": self.sampler}
        settings = {name: each.model_dump(mode="json", exclude_none=True) for name, each in named.items()}
        with closing(Board(self.logs, settings, self.sampler.chains, sampling.iteration)) as board:
            yield Monitor(self.problem, sampling, board, preview)


def _finish(sampling: Sampling, progress: bool, observe: Observer | None) -> bool:
    """False if Ctrl-C came first. A second one does not wait for the iteration to end, and keeps nothing."""
    with deferred_signals([signal.SIGINT]) as received:
        try:
            for phase in sampling.phases():
                with tqdm(
                    desc=phase.name, total=phase.iterations, initial=phase.iteration, disable=not progress
                ) as bar:
                    while not phase.finished:
                        if received:
                            return _cut_short(sampling.chains)
                        started, outcome = time.monotonic(), phase.step()
                        if observe:
                            observe(phase, outcome, time.monotonic() - started)
                        show_progress(bar, phase)
        except KeyboardInterrupt:
            if received:
                raise
            return _cut_short(sampling.chains)  # some consoles raise it themselves, with no signal
    return True


def _cut_short(chains: Chains) -> bool:
    chains.copy_out()
    return False


def _warn(fit: Fit, stacklevel: int) -> None:
    tables = {"estimates": fit.estimates()}
    budget = fit.run["max_minutes"] if fit.run["stopped_by"] == "max_minutes" else None
    until = until_of(fit.run)
    are_constant = tables["estimates"]["sd"].eq(0).all()  # which is no evidence either way
    if not fit.interrupted and (budget or until or are_constant):
        with own_threads():
            tables |= dict(tables_in_turn(fit, DEFAULT_INTERVAL))
    convergence = Convergence.of(tables)
    messages = [INTERRUPTED] * fit.interrupted + fit.model_warnings() + adaptation_results(fit).warnings
    messages += [] if fit.interrupted else fit._misfits
    for message in messages + ([] if convergence.converged else [convergence.warning(budget, True, until)]):
        warnings.warn(message, stacklevel=stacklevel)

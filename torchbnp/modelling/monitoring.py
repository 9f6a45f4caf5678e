"""Feeding TensorBoard as the chains advance."""

import time
from collections.abc import Callable
from typing import Any

from torchbnp.inference.chains import Chains, Logged
from torchbnp.inference.diagnostics import FEWEST_DRAWS, nested
from torchbnp.inference.sampling import Phase, Sampling
from torchbnp.modelling.problem import Problem
from torchbnp.ops.runtime.dispatch import summarising
from torchbnp.reporting.board import Board
from torchbnp.reporting.summary import notice_for

DIAGNOSTIC_POINTS = 20  # per run
PREVIEW_SECONDS = 45  # at least, between figures during a run
PREVIEW_SHARE = 0.03  # of the time, at most


class Monitor:
    """preview: gives the charts of the draws so far."""

    def __init__(self, problem: Problem, sampling: Sampling, board: Board, preview: Callable[[], Any] | None) -> None:
        self._problem, self._sampling, self._board, self._preview = problem, sampling, board, preview
        self._preview_due = 0.0
        self._unlogged_seconds = 0.0

    def __call__(self, phase: Phase, outcome: Any, seconds: float) -> None:
        if isinstance(phase, Chains):
            self._unlogged_seconds += seconds
            if outcome:
                self._after_batch(phase, outcome, self._unlogged_seconds / len(outcome))
                self._unlogged_seconds = 0.0
        else:
            sampling = self._sampling
            entry = outcome | {"log_evidence_ratio": outcome["log_evidence_ratio"] + sampling.starts[-1][1]}
            self._board.scalars(sampling.iteration, {f"adaptation/{name}": value for name, value in entry.items()})

    def _after_batch(self, chains: Chains, batch: list[Logged], seconds: float) -> None:
        problem, rate = self._problem, chains.sampler.chains * chains.length.thin / seconds
        step = self._sampling.iteration
        for own_step, (record, statistics) in enumerate(batch, step + 1 - len(batch)):
            self._board.iteration(own_step, problem.scalars(record), statistics, rate)
        every = max(FEWEST_DRAWS, chains.length.draws // DIAGNOSTIC_POINTS)
        if not chains.draws or (chains.draws % every >= len(batch) and not chains.finished):
            return
        with nested(chains.superchains):
            self._board.diagnostics(step, problem.scalars(chains.posterior))
        if self._preview and time.monotonic() > self._preview_due and not chains.finished:
            started = time.monotonic()
            with summarising():
                charts = self._preview()
            for chart in charts:
                self._board.figure(step, chart.name, chart.png(notice_for(problem.source.simulated, "still sampling")))
            self._preview_due = time.monotonic() + max(PREVIEW_SECONDS, (time.monotonic() - started) / PREVIEW_SHARE)

"""Sampling one problem, with checkpoints, a progress bar and a clean stop on a signal."""

import hashlib
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from tqdm import tqdm

from torchbnp.base.errors import InputError, Interrupted
from torchbnp.base.signals import deferred_signals
from torchbnp.inference.chains import Chains
from torchbnp.inference.sampling import Phase
from torchbnp.inference.settings import Sampler
from torchbnp.inference.team import Team
from torchbnp.modelling.checkpoint import Checkpoint
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.fitting import fit_of, show_progress, start_sampling
from torchbnp.modelling.judging import Assessment
from torchbnp.modelling.loading import load
from torchbnp.modelling.problem import Problem

# Slurm jobs get the last before a time limit. Windows lacks it.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)]
SKETCH = "data/sketch"
CHECKPOINT_SHARE = 0.03  # of the time, at most

Observer = Callable[[Phase, Any, float], None]  # gets the phase, what its step returned, and the seconds it took


class Stage:
    """The sampling of one problem, continued from the checkpoint at `path` if there is one.

    With `renew_budget`, chains that had run out of time get their whole budget again.
    """

    def __init__(
        self, problem: Problem, sampler: Sampler, seed: int, path: Path, device: torch.device, team: Team,
        assess: Assessment | None = None, renew_budget: bool = False,
    ) -> None:  # fmt: skip
        self.problem = problem
        self.seconds = 0.0
        self._path, self._device, self._team = path, device, team
        self._digest = _digest(problem)
        saved = team.leaders(Checkpoint.read(path) if team.leads and path.exists() else None)
        if saved is not None:
            self._require_continuable(saved, sampler)
        self.sampling = start_sampling(problem, sampler, seed, device, team, assess)
        if saved is not None:
            self.sampling.restore(saved.tensors, renew_budget)
            self.seconds = saved.seconds

    def fit(self) -> Fit:
        return fit_of(self.problem, self.sampling)

    def sample(
        self, label: str, checkpoint_seconds: float, observe: Observer | None = None,
        before_saving: Callable[[], None] | None = None,
    ) -> None:  # fmt: skip
        for phase in self.sampling.phases():
            if not phase.finished:
                self._finish(phase, f"{label}{phase.name}", checkpoint_seconds, observe, before_saving)

    def compact(self, posterior: xr.Dataset | None) -> None:
        """Shrink the checkpoint of a finished run. posterior: that of its posterior file, if it is this stage's."""
        Checkpoint.read(self._path).write_compactly(self._path, posterior)

    def _finish(
        self, phase: Phase, label: str, checkpoint_seconds: float, observe: Observer | None,
        before_saving: Callable[[], None] | None,
    ) -> None:  # fmt: skip
        due = time.monotonic() + checkpoint_seconds
        # Unlike a terminal, a log file keeps every redraw of the bar.
        pace = {"mininterval": 0.3} if sys.stderr.isatty() else {"mininterval": 15, "maxinterval": 60}
        bar = tqdm(
            desc=label,
            total=phase.iterations,
            initial=phase.iteration,
            smoothing=0.05,
            disable=not self._team.leads,
            **pace,
        )
        with deferred_signals(STOP_SIGNALS) as received, bar:
            while not phase.finished:
                started = time.monotonic()
                outcome = phase.step()
                if observe:
                    observe(phase, outcome, time.monotonic() - started)
                show_progress(bar, phase)
                stops, overdue = zip(*self._team.everyone((received[:1], time.monotonic() > due)), strict=True)
                stopping = max(stops)
                if stopping or phase.finished or overdue[0]:
                    if isinstance(phase, Chains) and (late := phase.copy_out()) and observe:
                        observe(phase, late, 0.0)
                    saving = time.monotonic()
                    if before_saving:
                        before_saving()
                    self._save(self.seconds + saving - started)
                    due = time.monotonic() + max(checkpoint_seconds, (time.monotonic() - saving) / CHECKPOINT_SHARE)
                self.seconds += time.monotonic() - started
                if stopping:
                    self._team.everyone(None)  # no process ends before the leader has saved
                    raise Interrupted(stopping[0])
        if received:
            raise Interrupted(received[0])

    def _save(self, seconds: float) -> None:
        tensors = self.sampling.snapshot()
        tensors |= {SKETCH: _sketch(self.problem)} if self.problem.source.simulated else {}
        if self._team.leads:
            Checkpoint(tensors, self._digest, self._device.type, seconds).write(self._path)

    def _require_continuable(self, saved: Checkpoint, sampler: Sampler) -> None:
        require_same_data(self.problem, saved, self._path)
        length, tensors = sampler.length, saved.tensors
        if not length or any(name in tensors and tensors[name] != getattr(length, name) for name in ("warmup", "thin")):
            return  # the length is, or was, the chains' own choice
        if (made := tensors["statistics/lp"].shape[1] if "statistics/lp" in tensors else 0) > length.draws:
            raise InputError(f"cannot resume with fewer draws than the {made} already made; raise sampler.draws")


def require_same_data(problem: Problem, saved: Checkpoint, path: Path) -> None:
    """path: of the checkpoint. Simulated data need agree only within rounding, which differs between processors."""
    if saved.data_digest == _digest(problem):
        return
    if problem.source.simulated and (then := _saved_sketch(saved, path.parents[1])) is not None:
        now = _sketch(problem)
        if now.shape == then.shape and ((now - then).abs() <= 1e-13 * now[:, :1]).all():
            return
    raise InputError(f"cannot resume: the data in {problem.source.name} have changed since the run began")


def _saved_sketch(saved: Checkpoint, folder: Path) -> torch.Tensor | None:
    """A checkpoint of an earlier version has none, but a run that has ended holds its data."""
    if SKETCH in saved.tensors or not (folder / "posterior.nc").is_file():
        return saved.tensors.get(SKETCH)
    stored = load(folder).problem
    return _sketch(stored) if _digest(stored) == saved.data_digest else None


def _digest(problem: Problem) -> str:
    digest = hashlib.sha256()
    for values in _values(problem):
        digest.update(np.nan_to_num(values, nan=np.inf).tobytes())
    return digest.hexdigest()


def _sketch(problem: Problem) -> torch.Tensor:
    """Each variable's total size, and a sum that any change to it would move."""
    flat = [np.nan_to_num(values, posinf=0, neginf=0).ravel() for values in _values(problem)]
    return torch.tensor([(np.abs(each).sum(), (each * np.cos(np.arange(len(each)))).sum()) for each in flat])


def _values(problem: Problem) -> Iterator[np.ndarray]:
    """Of the data, whatever file they came from. Derived floats are left out: their last bits may vary."""
    for dataset in problem.data.to_groups().values():
        for name, variable in sorted(dataset.variables.items()):
            if "row" in variable.dims or name == "time":
                values = variable.to_numpy()
                values = values.astype("datetime64[s]").astype(float) / 86_400 if values.dtype.kind in "OU" else values
                yield values.astype(float)

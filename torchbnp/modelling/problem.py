"""A model bound to its data, and sampling it."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from torchbnp.data.reading.table import Table
from torchbnp.errors import InputError
from torchbnp.inference.chains import Chains, Kernel
from torchbnp.inference.device import resolve_device
from torchbnp.inference.sampling import Phase, Sampling
from torchbnp.inference.settings import Adaptive, Sampler
from torchbnp.inference.stopping import Standing
from torchbnp.inference.team import SOLO, Team
from torchbnp.modelling.fit import Fit, Results
from torchbnp.modelling.judging import Assessment, of_estimates, of_everything
from torchbnp.modelling.memory import Memory
from torchbnp.modelling.model import Model
from torchbnp.named import Named
from torchbnp.ops.runtime.threads import own_threads
from torchbnp.posterior import adaptation
from torchbnp.posterior.bands import Convergence
from torchbnp.posterior.storage import Groups

DEFAULT_INTERVAL = 0.9


@dataclass(frozen=True)
class Source:
    """Where the data came from, and what reading them showed."""

    name: str
    simulated: bool
    rows_read: int
    rows_used: int
    warnings: list[str]
    rows_dropped: dict[str, int] = field(default_factory=dict)  # by reason
    lines_skipped: dict[str, int] = field(default_factory=dict)  # that held no data, by kind
    rows_filtered: dict[str, int] = field(default_factory=dict)  # by the condition of `where` that they failed
    observations: int | None = None  # that the used rows stand for; None in stored fits that did not count them
    index: pd.Index | None = field(default=None, compare=False, repr=False)  # a DataFrame's, unless it is 0, 1, 2, …

    @classmethod
    def of(cls, table: Table, used: NDArray[np.int64], warnings: list[str]) -> "Source":
        """used: the position in the table of each observation's row."""
        found = table.findings
        counts = dict(found.dropped), dict(found.skipped), dict(found.filtered)
        source = cls(table.source, table.simulated, table.rows_read, 0, found.warnings + warnings, *counts)
        is_plain = table.index is None or table.index.equals(pd.RangeIndex(len(table.index)))
        return replace(source.using(used), index=None if is_plain else table.index)

    @property
    def size(self) -> int:
        return self.observations or self.rows_used

    def using(self, used: NDArray[np.int64]) -> "Source":
        return replace(self, rows_used=len(np.unique(used)), observations=len(used))


class Problem(ABC):
    """A model whose defaults are settled, with its data."""

    model: Model
    source: Source

    @abstractmethod
    def kernel(self, device: torch.device, adaptive: Adaptive | None = None) -> Kernel: ...

    @abstractmethod
    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        """The label-free numbers among a kernel's records, under their reported names. Keeps any leading axes."""

    @abstractmethod
    def to_dataset(self, draws: Named) -> xr.Dataset:
        """Name the axes of the kernel's records."""

    @abstractmethod
    def to_groups(self) -> Groups:
        """The data, for storing beside the draws."""

    @abstractmethod
    def scored_values(self) -> pd.DataFrame:
        """What the pointwise likelihood is of, indexed by its units. Fits are comparable if these are equal."""

    @abstractmethod
    def hold_out(self, fraction: float, seed: int) -> tuple[Self, Callable[[Fit], Results]]:
        """The problem without a random share of its rows, and a function that scores its fit on those rows."""

    @abstractmethod
    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> Fit: ...

    def sampling(
        self, sampler: Sampler, seed: int, device: torch.device, team: Team = SOLO, assess: Assessment | None = None
    ) -> Sampling:
        """`assess` is what chains that choose their own length must satisfy; by default, all that is reported.

        Chains that only start an adaptive truncation are judged by their parameters, as in the verdict.
        """
        assess = of_estimates if sampler.adaptive else assess or partial(of_everything, DEFAULT_INTERVAL)
        return Sampling(self.kernel(device, sampler.adaptive), sampler, seed, device, team, _Judge(self, assess))

    def fit_of(self, sampling: Sampling) -> Fit:
        """The fit from the finished particles, as one chain of weighted draws, or else from the chains so far."""
        chains, particles = sampling.chains, sampling.particles
        if particles is None:
            accepted = sampling.judge.accepted if isinstance(sampling.judge, _Judge) else None
            return accepted or self._fit_of_chains(chains)
        draws = {name: values[None] for name, values in particles.records.items()}
        start = self.scalars(chains.posterior)
        return self._numbered(draws, adaptation.particle_statistics(sampling, particles, start))

    def run(self, sampler: Sampler, seed: int, device: torch.device, progress: bool = False) -> Fit:
        return self.fit_of(self._sampled(sampler, seed, device, progress))

    def sample(self, sampler: Sampler, seed: int, device_name: str, progress: bool) -> Fit:
        """`run`, with the warnings that a user should see."""
        device = resolve_device(device_name)
        Memory.of(self.kernel(torch.device("cpu"), sampler.adaptive), sampler).require(None)
        for message in self.source.warnings:
            warnings.warn(message, stacklevel=3)
        sampling = self._sampled(sampler, seed, device, progress)
        fit = self.fit_of(sampling)
        tables = {"estimates": fit.estimates()}
        budget = sampler.max_minutes if sampling.chains.stopped_by == "max_minutes" else None
        if budget or tables["estimates"]["sd"].eq(0).all():  # scalars that never vary are no evidence either way
            with own_threads():
                tables |= dict(fit._tables_in_turn(DEFAULT_INTERVAL))
        convergence = Convergence.of(tables)
        messages = fit._model_warnings() + fit._sampler_results().warnings
        for message in messages + ([] if convergence.converged else [convergence.warning(budget)]):
            warnings.warn(message, stacklevel=3)
        return fit

    def _sampled(self, sampler: Sampler, seed: int, device: torch.device, progress: bool) -> Sampling:
        sampling = self.sampling(sampler, seed, device)
        with own_threads():
            for phase in sampling.phases():
                with tqdm(desc=phase.name, total=phase.iterations, disable=not progress) as bar:
                    while not phase.finished:
                        phase.step()
                        show_progress(bar, phase)
        return sampling

    def _fit_of_chains(self, chains: Chains) -> Fit:
        return self._numbered(chains.posterior, adaptation.by_draw(chains.statistics))

    def _numbered(self, draws: Named, statistics: xr.Dataset) -> Fit:
        posterior = self.to_dataset(draws)
        numbers = {axis: range(posterior.sizes[axis]) for axis in ("chain", "draw")}
        return self.make_fit(posterior.assign_coords(numbers), statistics.assign_coords(numbers))


@dataclass
class _Judge:
    """Keeps the fit that it accepts, along with the tables that were made to judge it."""

    problem: Problem
    assess: Assessment
    accepted: Fit | None = None

    def __call__(self, chains: Chains) -> Standing:
        fit = self.problem._fit_of_chains(chains)
        standing = self.assess(fit)
        self.accepted = fit if standing.met else None
        return standing


def show_progress(bar: "tqdm[Any]", phase: Phase) -> None:
    """After a step. Chains that choose their own length count towards their next look."""
    bar.total = phase.iterations
    bar.set_postfix_str(phase.status, refresh=False)
    bar.update()


def labelled_draws(draws: Named, dimensions: Mapping[str, tuple[str, ...]], labels: Mapping[str, Any]) -> xr.Dataset:
    """A kernel's records under their axes' names, with the labels of those axes that occur."""
    dataset = xr.Dataset({name: (("chain", "draw", *dimensions.get(name, ())), v.numpy()) for name, v in draws.items()})
    return dataset.assign_coords({axis: values for axis, values in labels.items() if axis in dataset.dims})


def held_out(strata: list[NDArray[np.int64]], rows: int, fraction: float, seed: int) -> NDArray[np.bool_]:
    """Mark a random share of each stratum's rows."""
    rng, held = np.random.default_rng(seed), np.zeros(rows, bool)
    for stratum in strata:
        held[rng.choice(stratum, round(fraction * len(stratum)), replace=False)] = True
    if not held.any() or held.all():
        raise InputError(
            f"holdout.fraction {fraction} takes {held.sum()} of {rows} rows; change it, or set holdout to null"
        )
    return held

"""A model bound to its data, and sampling it."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from torchbnp.data.table import Table
from torchbnp.errors import InputError
from torchbnp.inference.chains import Kernel
from torchbnp.inference.device import resolve_device
from torchbnp.inference.sampling import Sampling
from torchbnp.inference.settings import Adaptive, Sampler
from torchbnp.inference.team import SOLO, Team
from torchbnp.models.base import Model
from torchbnp.models.fit import Fit, Results
from torchbnp.models.memory import Memory
from torchbnp.named import Named
from torchbnp.ops.threads import own_threads
from torchbnp.posterior import adaptation
from torchbnp.posterior.bands import Convergence
from torchbnp.posterior.storage import Groups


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

    @classmethod
    def of(cls, table: Table, rows_used: int, warnings: list[str]) -> "Source":
        found = table.findings
        counts = dict(found.dropped), dict(found.skipped)
        return cls(table.source, table.simulated, len(table.frame), rows_used, found.warnings + warnings, *counts)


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

    def sampling(self, sampler: Sampler, seed: int, device: torch.device, team: Team = SOLO) -> Sampling:
        return Sampling(self.kernel(device, sampler.adaptive), sampler, seed, device, team)

    def fit_of(self, sampling: Sampling) -> Fit:
        """The fit from the finished particles, as one chain of weighted draws, or else from the chains so far."""
        chains, particles = sampling.chains, sampling.particles
        if particles is None:
            draws, statistics = chains.posterior, adaptation.by_draw(chains.statistics)
        else:
            draws = {name: values[None] for name, values in particles.records.items()}
            statistics = adaptation.particle_statistics(chains, particles, self.scalars(chains.posterior))
        posterior = self.to_dataset(draws)
        numbers = {axis: range(posterior.sizes[axis]) for axis in ("chain", "draw")}
        return self.make_fit(posterior.assign_coords(numbers), statistics.assign_coords(numbers))

    def run(self, sampler: Sampler, seed: int, device: torch.device, progress: bool = False) -> Fit:
        sampling = self.sampling(sampler, seed, device)
        with own_threads():
            for phase in sampling.phases():
                with tqdm(desc=phase.name, total=phase.iterations, disable=not progress) as bar:
                    while not phase.finished:
                        phase.step()
                        bar.update()
        return self.fit_of(sampling)

    def sample(self, sampler: Sampler, seed: int, device_name: str, progress: bool) -> Fit:
        """`run`, with the warnings that a user should see."""
        device = resolve_device(device_name)
        Memory.of(self.kernel(torch.device("cpu"), sampler.adaptive), sampler).require(None)
        for message in self.source.warnings:
            warnings.warn(message, stacklevel=3)
        fit = self.run(sampler, seed, device, progress)
        convergence = Convergence.of({"estimates": fit.estimates()})
        messages = fit._model_warnings() + fit._sampler_results().warnings
        for message in messages + ([] if convergence.converged else [convergence.warning()]):
            warnings.warn(message, stacklevel=3)
        return fit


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

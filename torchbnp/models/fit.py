"""A model bound to data, and the fit that sampling it gives."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import torch
import xarray as xr
from torch import Tensor
from tqdm import tqdm

from torchbnp import __version__
from torchbnp.inference.chains import Chains, Kernel, Named
from torchbnp.inference.device import resolve_device
from torchbnp.inference.settings import Sampler
from torchbnp.models.base import Model, model_type
from torchbnp.ops.threads import own_threads
from torchbnp.posterior.bands import Convergence, band_table
from torchbnp.posterior.storage import Groups, read_groups, write_groups

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Source:
    """Where the data came from, and what reading them showed."""

    name: str
    simulated: bool
    rows_read: int
    rows_used: int
    warnings: list[str]


@dataclass
class Results:
    """Everything that a fit reports."""

    tables: Tables = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, other: "Results") -> None:
        self.tables |= other.tables
        self.metrics |= other.metrics
        self.warnings += other.warnings


class Problem(ABC):
    """A model whose defaults are settled, with its data."""

    model: Model
    source: Source

    @abstractmethod
    def kernel(self, device: torch.device) -> Kernel: ...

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
    def hold_out(self, fraction: float, seed: int) -> tuple[Self, Callable[["Fit"], Results]]:
        """The problem without a random share of its rows, and a function that scores its fit on those rows."""

    @abstractmethod
    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> "Fit": ...

    def fit_of(self, chains: Chains) -> "Fit":
        """The fit from the draws so far."""
        posterior = self.to_dataset(chains.posterior)
        posterior = posterior.assign_coords(chain=range(chains.sampler.chains), draw=range(chains.draws))
        statistics = {name: (("chain", "draw"), values.numpy()) for name, values in chains.statistics.items()}
        return self.make_fit(posterior, xr.Dataset(statistics, {axis: posterior[axis] for axis in ("chain", "draw")}))

    def sample(self, sampler: Sampler, seed: int, device_name: str, progress: bool) -> "Fit":
        device = resolve_device(device_name)
        for message in self.source.warnings:
            warnings.warn(message, stacklevel=3)
        chains = Chains(self.kernel(device), sampler, seed, device)
        with own_threads():
            for _ in tqdm(range(chains.iterations), "sampling", disable=not progress):
                chains.step()
        fit = self.fit_of(chains)
        convergence = Convergence.of({"estimates": fit.estimates()})
        for message in fit._model_warnings() + ([] if convergence.converged else [convergence.warning()]):
            warnings.warn(message, stacklevel=3)
        return fit


class Fit(ABC):
    """Posterior draws with the model and data that they came from.

    posterior: the draws, with `chain` and `draw` as leading dimensions.
    sample_stats: the log joint density `lp` and the acceptance rates.
    """

    def __init__(self, problem: Problem, posterior: xr.Dataset, sample_stats: xr.Dataset) -> None:
        self._problem = problem
        self.posterior = posterior
        self.sample_stats = sample_stats

    def __repr__(self) -> str:
        source, sizes = self._problem.source, self.posterior.sizes
        rows = f"{source.rows_used:,} {'simulated ' if source.simulated else ''}rows"
        return f"<{type(self).__name__}: {sizes['chain']} chains × {sizes['draw']:,} draws, {rows}>"

    @property
    def model(self) -> Model:
        return self._problem.model

    def estimates(self, interval: float = 0.9) -> pd.DataFrame:
        """The scalar parameters, with intervals and diagnostics."""
        scalars = self._scalars()
        return band_table(torch.stack(list(scalars.values()), -1), {"parameter": list(scalars)}, interval)

    def save(self, path: str | Path) -> None:
        """Write a NetCDF file that `torchbnp.load` and ArviZ both open."""
        library = {"inference_library": "torchbnp", "inference_library_version": __version__}
        groups = {"posterior": self.posterior.assign_attrs(library), "sample_stats": self.sample_stats}
        settings = {"model": self.model.model_dump(mode="json"), "source": vars(self._problem.source)}
        write_groups(Path(path), {**groups, **self._problem.to_groups()}, settings)

    def _scalars(self) -> Named:
        return self._problem.scalars({str(name): torch.from_numpy(v.to_numpy()) for name, v in self.posterior.items()})

    def _thinned(self, most: int) -> slice:
        """Evenly spaced draws, at most `most` over all chains, for summaries too costly to take on all."""
        sizes = self.posterior.sizes
        return slice(None, None, math.ceil(sizes["draw"] / max(8, most // sizes["chain"])))

    @abstractmethod
    def _model_warnings(self) -> list[str]:
        """What the draws show to be wrong with the settings."""

    @abstractmethod
    def _results(self, interval: float) -> Results:
        """The tables and metrics of a run's report, but for `estimates`."""

    @abstractmethod
    def _preview(self, interval: float) -> Tables:
        """The cheapest table that shows how a run is going."""

    @abstractmethod
    def _charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        """The figures of whichever of the tables are present."""


def load(path: str | Path) -> Fit:
    """Open a run folder, or a file written by `Fit.save`."""
    path = Path(path)
    groups, settings = read_groups(path / "posterior.nc" if path.is_dir() else path)
    model_settings: dict[str, Any] = settings["model"]
    model = model_type(model_settings["kind"])(**model_settings)
    problem = model._restore(groups, Source(**settings["source"]))
    return problem.make_fit(groups["posterior"], groups["sample_stats"])

"""A model bound to data, and the fit that sampling it gives."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from torchbnp import __version__
from torchbnp.errors import InputError
from torchbnp.inference.chains import Kernel, Named
from torchbnp.inference.device import resolve_device
from torchbnp.inference.diagnostics import diagnose
from torchbnp.inference.sampling import Sampling
from torchbnp.inference.settings import Adaptive, Sampler
from torchbnp.models.base import Model, model_type
from torchbnp.ops.threads import own_threads
from torchbnp.posterior import adaptation
from torchbnp.posterior.bands import RHAT_LIMIT, Convergence, band_table
from torchbnp.posterior.storage import Groups, read_groups, write_groups
from torchbnp.posterior.weighting import Weighting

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
    def hold_out(self, fraction: float, seed: int) -> tuple[Self, Callable[["Fit"], Results]]:
        """The problem without a random share of its rows, and a function that scores its fit on those rows."""

    @abstractmethod
    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> "Fit": ...

    def sampling(self, sampler: Sampler, seed: int, device: torch.device) -> Sampling:
        return Sampling(self.kernel(device, sampler.adaptive), sampler, seed, device)

    def fit_of(self, sampling: Sampling) -> "Fit":
        """The fit from the finished particles, as one chain of weighted draws, or else from the chains so far."""
        chains, particles = sampling.chains, sampling.particles
        if particles is None:
            draws, statistics = chains.posterior, adaptation.by_draw(chains.statistics)
        else:
            draws = {name: values.cpu()[None] for name, values in particles.kernel.record(particles.state).items()}
            statistics = adaptation.particle_statistics(chains, particles, self.scalars(chains.posterior))
        posterior = self.to_dataset(draws)
        numbers = {axis: range(posterior.sizes[axis]) for axis in ("chain", "draw")}
        return self.make_fit(posterior.assign_coords(numbers), statistics.assign_coords(numbers))

    def run(self, sampler: Sampler, seed: int, device: torch.device, progress: bool = False) -> "Fit":
        sampling = self.sampling(sampler, seed, device)
        with own_threads():
            for phase in sampling.phases():
                with tqdm(desc=phase.name, total=phase.iterations, disable=not progress) as bar:
                    while not phase.finished:
                        phase.step()
                        bar.update()
        return self.fit_of(sampling)

    def sample(self, sampler: Sampler, seed: int, device_name: str, progress: bool) -> "Fit":
        """`run`, with the warnings that a user should see."""
        device = resolve_device(device_name)
        for message in self.source.warnings:
            warnings.warn(message, stacklevel=3)
        fit = self.run(sampler, seed, device, progress)
        convergence = Convergence.of({"estimates": fit.estimates()})
        messages = fit._model_warnings() + fit._sampler_results().warnings
        for message in messages + ([] if convergence.converged else [convergence.warning()]):
            warnings.warn(message, stacklevel=3)
        return fit


class Fit(ABC):
    """Posterior draws with the model and data that they came from.

    posterior: the draws, with `chain` and `draw` as leading dimensions.
    sample_stats: the log joint density `lp` and the acceptance rates; after adaptive truncation, each draw's
        `log_weight` and the history by level. Every method allows for those weights.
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
        draws = torch.stack(list(scalars.values()), -1)
        table = band_table(draws, {"parameter": list(scalars)}, interval, self._weighting())
        return table.assign(rhat=self.sample_stats["start_rhat"].to_numpy()) if self._weighting() else table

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

    def _weighting(self, kept: slice = slice(None)) -> Weighting | None:
        weighting = adaptation.weighting_of(self.sample_stats)
        return weighting and weighting.select(kept)

    def _draw_weights(self, kept: slice = slice(None)) -> Tensor:
        """Over chains and then draws, summing to 1."""
        count = self.sample_stats["lp"][:, kept].size
        weighting = self._weighting(kept)
        return weighting.weights if weighting else torch.full((count,), 1 / count, dtype=torch.float64)

    def _sampler_results(self) -> Results:
        if not self._weighting():
            return Results()
        statistics = self.sample_stats
        tables = {"adaptation": adaptation.history_of(statistics)}
        return Results(tables, adaptation.metrics_of(statistics), adaptation.warnings_of(statistics))

    def _scored(self, table: pd.DataFrame, totals: Tensor) -> Results:
        """Hold-out results from each row's `log_score`, and their sum under each draw, (chain, draw)."""
        rhat = self.estimates()["rhat"].max() if self._weighting() else float(diagnose(totals).rhat)
        scores = {"holdout_log_score": table["log_score"].mean(), "holdout_log_score_se": table["log_score"].sem()}
        warning = (
            f"The hold-out refit has not converged: its R-hat is {rhat:.3f}. Raise holdout.effort or sampler.draws."
        )
        metrics = {"holdout_rows": len(table), **scores, "holdout_rhat": rhat}
        return Results({"holdout": table}, metrics, [] if rhat <= RHAT_LIMIT else [warning])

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


def load(path: str | Path) -> Fit:
    """Open a run folder, or a file written by `Fit.save`."""
    path = Path(path)
    groups, settings = read_groups(path / "posterior.nc" if path.is_dir() else path)
    model_settings: dict[str, Any] = settings["model"]
    model = model_type(model_settings["kind"])(**model_settings)
    problem = model._restore(groups, Source(**settings["source"]))
    return problem.make_fit(groups["posterior"], groups["sample_stats"])

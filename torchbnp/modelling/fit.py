"""What every fit offers."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp import __version__
from torchbnp.data.structures.row_labels import aligned_with, index_to_dataset, labels_at
from torchbnp.inference.diagnostics import diagnose
from torchbnp.inference.particles import systematic_resample
from torchbnp.inference.sampling import FULL_LIMIT
from torchbnp.modelling.model import Model
from torchbnp.named import Named
from torchbnp.posterior import adaptation
from torchbnp.posterior.bands import RHAT_LIMIT, Convergence, band_table, labelled_bands
from torchbnp.posterior.standardised import MARK, is_standardised
from torchbnp.posterior.storage import write_groups
from torchbnp.posterior.weighting import Weighting

if TYPE_CHECKING:
    from torchbnp.modelling.problem import Problem
    from torchbnp.plots.chart import Chart

Tables = dict[str, pd.DataFrame]

LEFTOVER_LIMIT = 0.005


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


@dataclass(frozen=True)
class Exhibit:
    """A small table for a report to print, whose cells are already text. It follows the figure named `after`."""

    after: str
    title: str
    caption: str
    table: pd.DataFrame


class Fit(ABC):
    """Posterior draws with the model and data that they came from.

    posterior: the draws, with `chain` and `draw` as leading dimensions.
    sample_stats: the log joint density `lp` and the acceptance rates; after adaptive truncation, each draw's
        `log_weight` and the history by level. Every method allows for those weights.
    """

    def __init__(self, problem: "Problem", posterior: xr.Dataset, sample_stats: xr.Dataset) -> None:
        self._problem = problem
        self.posterior = posterior
        self.sample_stats = sample_stats
        self._reports: dict[float, Results] = {}

    def __repr__(self) -> str:
        source, sizes = self._problem.source, self.posterior.sizes
        rows = f"{source.rows_used:,} {'simulated ' if source.simulated else ''}rows"
        return f"<{type(self).__name__}: {sizes['chain']} chains × {sizes['draw']:,} draws, {rows}>"

    @property
    def model(self) -> Model:
        return self._problem.model

    def estimates(self, interval: float = 0.9) -> pd.DataFrame:
        """The scalar parameters, with intervals and diagnostics. A `scale` says which are not in the user's units."""
        scalars = self._scalars()
        draws = torch.stack(list(scalars.values()), -1)
        table = band_table(draws, {"parameter": list(scalars)}, interval, self._weighting())
        if any(map(is_standardised, scalars)):
            table["scale"] = [MARK if is_standardised(name) else "natural" for name in scalars]
        return table.assign(rhat=self.sample_stats["start_rhat"].to_numpy()) if self._weighting() else table

    def criteria(self) -> dict[str, float]:
        """`lpml` and `elpd_waic`, where larger is better, `waic` = −2 elpd_waic, and its penalty `p_waic`."""
        table = self._pointwise
        terms = table[["log_cpo", "log_density", "penalty"]].mul(table.get("count", 1), axis=0).sum(skipna=False)
        elpd = terms["log_density"] - terms["penalty"]
        criteria = {"lpml": terms["log_cpo"], "waic": -2 * elpd, "elpd_waic": elpd, "p_waic": terms["penalty"]}
        return {name: float(value) for name, value in criteria.items()}

    def pointwise(self) -> pd.DataFrame:
        """Each observation's terms of the criteria. `log_cpo` is the log of its density given all the others.

        The index is that of the data, and `row` is the position in them.
        """
        table = self._pointwise.sort_values("row", ignore_index=True)
        return aligned_with(table, labels_at(self._problem.source.index, table["row"].to_numpy()))

    def save(self, path: str | Path) -> None:
        """Write a NetCDF file that `torchbnp.load` and ArviZ both open."""
        source, groups = dict(vars(self._problem.source)), self._all_groups()
        if (index := source.pop("index")) is not None:
            groups["row_labels"] = index_to_dataset(index)
        write_groups(Path(path), groups, {"model": self.model.model_dump(mode="json"), "source": source})

    def to_arviz(self) -> Any:
        """An InferenceData under ArviZ 0.23, and a DataTree under 1.x.

        Its posterior holds the rows of `estimates`, which do not depend on the components' labels. The draws as they
        are stored make the group `raw_posterior`. ArviZ knows no weights, so particles are resampled to equal ones.
        """
        try:
            import arviz
        except ModuleNotFoundError:
            raise ModuleNotFoundError("to_arviz needs ArviZ: pip install arviz") from None
        groups: dict[str, Any] = self._all_groups()
        raw, scalars = groups["posterior"], adaptation.by_draw(self._scalars())
        for name in filter(is_standardised, map(str, scalars)):
            scalars[name].attrs["units"] = MARK
        groups |= {"posterior": scalars.assign_coords(chain=raw.chain, draw=raw.draw).assign_attrs(raw.attrs)}
        groups["raw_posterior"] = raw
        if weighting := self._weighting():
            chosen = systematic_resample(weighting.log_weights, torch.Generator().manual_seed(0)).numpy()
            groups["sample_stats"] = self.sample_stats[["lp"]]
            for name in ("posterior", "raw_posterior", "sample_stats"):
                groups[name] = groups[name].isel(draw=chosen).assign_coords(draw=raw.draw)
        is_old = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_old else xr.DataTree.from_dict(groups)

    def _all_groups(self) -> dict[str, xr.Dataset]:
        library = {"inference_library": "torchbnp", "inference_library_version": __version__}
        groups = {"posterior": self.posterior.assign_attrs(library), "sample_stats": self.sample_stats}
        return {**groups, **self._problem.to_groups()}

    def _tensor(self, name: str, kept: slice = slice(None)) -> Tensor:
        return torch.from_numpy(self.posterior[name].to_numpy()[:, kept])

    def _records(self, kept: slice = slice(None)) -> Named:
        return {str(name): self._tensor(str(name), kept) for name in self.posterior}

    def _scalars(self) -> Named:
        return self._problem.scalars(self._records())

    def _warn_unless_converged(self) -> None:
        if not (convergence := Convergence.of({"estimates": self.estimates()})).converged:
            warnings.warn(convergence.warning(), stacklevel=3)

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

    def _table(self, draws: Tensor, labels: pd.DataFrame, interval: float, kept: slice = slice(None)) -> pd.DataFrame:
        return labelled_bands(draws, labels, interval, self._weighting(kept))

    def _reported(self, interval: float) -> Results:
        """`_results`, made once: the look that ends a run has already paid for them."""
        if interval not in self._reports:
            self._reports[interval] = self._results(interval)
        return self._reports[interval]

    def _tables_in_turn(self, interval: float) -> Iterator[tuple[str, pd.DataFrame]]:
        """The report's tables that have diagnostics. A model whose tables are costly makes each only when asked."""
        yield from self._reported(interval).tables.items()

    def _exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        yield from ()

    def _sampler_results(self) -> Results:
        if not self._weighting():
            return Results()
        statistics = self.sample_stats
        tables = {"adaptation": adaptation.history_of(statistics)}
        return Results(tables, adaptation.metrics_of(statistics), adaptation.warnings_of(statistics))

    def _scored(self, table: pd.DataFrame, totals: Tensor) -> Results:
        """Hold-out results from each row's `log_score`, and their sum under each draw, (chain, draw)."""
        found = diagnose(totals)
        rhat = self.estimates()["rhat"].max() if self._weighting() else float(found.rhat)
        scores = {"holdout_log_score": table["log_score"].mean(), "holdout_log_score_se": table["log_score"].sem()}
        warning = f"The hold-out refit has not converged: its R-hat is {rhat:.3f}. Raise holdout.effort."
        metrics = {"holdout_rows": len(table), **scores, "holdout_rhat": rhat}
        metrics |= {} if self._weighting() else {"holdout_ess": float(found.ess)}
        adapting = [f"In the hold-out refit: {message}" for message in self._sampler_results().warnings]
        return Results({"holdout": table}, metrics, ([] if rhat <= RHAT_LIMIT else [warning]) + adapting)

    def _scored_rows(self, labels: Mapping[str, Any], log_likelihoods: Iterable[Tensor], kept: slice) -> Results:
        """`_scored`, from successive blocks of held-out rows' log likelihoods, (chain, draw, row)."""
        log_weights, scores, totals = self._draw_weights(kept).log()[:, None], [], []
        for block in log_likelihoods:
            scores.append((log_weights + block.flatten(0, 1)).logsumexp(0))
            totals.append(block.sum(2))
        return self._scored(
            pd.DataFrame({**labels, "log_score": torch.cat(scores).numpy()}), torch.stack(totals).sum(0)
        )

    def _truncation_warnings(self, alternative: str = "", prefix: str = "") -> list[str]:
        """From the records `leftover_weight`, `clusters` and `log_weights`, for the worst of several mixtures."""
        if self._weighting():
            return []
        leftover = float(self._tensor(f"{prefix}leftover_weight").mean((0, 1)).max())
        usable = self._tensor(f"{prefix}log_weights").isfinite()
        full = float((self._tensor(f"{prefix}clusters") >= usable.sum(-1)).double().mean((0, 1)).max())
        if leftover <= LEFTOVER_LIMIT and full <= FULL_LIMIT:
            return []
        return [
            f"The truncation is too short: it leaves out a mean weight of {leftover:.3f} (limit {LEFTOVER_LIMIT}), and "
            f"every component is occupied in {full:.0%} of the draws (limit {FULL_LIMIT:.0%}). Raise model.truncation, "
            f"say to {max(3 * usable.shape[-1], 25)}{alternative}."
        ]

    @property
    @abstractmethod
    def _pointwise(self) -> pd.DataFrame:
        """`pointwise_table` of the data. With a column `count`, each row stands for that many observations."""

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

"""What users ask of a fitted trend model."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.survey import Survey
from torchbnp.errors import InputError
from torchbnp.modelling.fit import Results, Tables
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, SURFACE_GRID, ZeroMeanFit, law_mixture
from torchbnp.models.trend.left_out import Process
from torchbnp.models.trend.model import MOST_FORECASTS
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import pointwise_table, row_blocks
from torchbnp.zero_mean.stationary import draw_next

if TYPE_CHECKING:
    from torchbnp.models.trend.problem import TrendProblem
    from torchbnp.plots.chart import Chart

CRITERIA_DRAWS = 1000


class TrendFit(ZeroMeanFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`."""

    _problem: "TrendProblem"

    def trend(self, interval: float = 0.9) -> pd.DataFrame:
        """At every period, gaps included, beside the `observed` value."""
        series = self._problem.series
        table = self._table(self._in_units(self._tensor("trend")), pd.DataFrame({"time": series.times}), interval)
        return table.assign(observed=pd.Series(series.recorded[:, 0], series.period))

    def density(self, variable: str | None = None, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of the trend's `increment` or of the `stationary` process. By default of both."""
        kept = self._thinned(DENSITY_DRAWS)
        mixtures = {"increment": self._mixture("increments", kept), "stationary": self._mixture("stationary", kept)}
        return self._densities(mixtures, variable, values, interval, kept)

    def transition_density(self, *, previous: Any = None, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of the stationary process's `value` given its `previous` one."""
        kept = self._thinned(DENSITY_DRAWS)
        single, correlations = self._mixture("stationary", kept), self._tensor("stationary_correlations", kept)
        shape = correlations[..., None, None] * (1 - torch.eye(2)) + torch.eye(2)
        pairs = GaussianMixture(single.log_weights, single.means.repeat(1, 1, 1, 2), single.covariances * shape)
        reach = 1.1 * self._problem.column.scale * float(self._tensor("noise").mean((0, 1)).abs().max())
        default = torch.linspace(-reach, reach, SURFACE_GRID).tolist()
        before, after = (self._grid(single, 0, default if given is None else given) for given in (previous, values))
        points = torch.cartesian_prod(before, after)
        joint = pairs.log_density(points).unflatten(2, (len(before), -1))
        labels = pd.DataFrame(points.numpy(), columns=["previous", "value"])
        return self._table((joint - single.log_density(before[:, None])[..., None]).exp(), labels, interval, kept)

    def forecast(self, steps: int = 10, interval: float = 0.9) -> pd.DataFrame:
        """The predictive distribution of the series after its last period, from one simulated path for each draw."""
        if not isinstance(steps, int) or not 1 <= steps <= MOST_FORECASTS:
            raise InputError(f"steps should be a whole number from 1 to {MOST_FORECASTS:,}, got {steps}")
        problem, record, rng = self._problem, self._records(), torch.Generator().manual_seed(0)
        increments = law_mixture(record, "increments", torch.ones_like(problem.to_user)).sample(steps, rng)[..., 0]
        noise, atoms = [record["noise"][..., -1:]], self._atoms(slice(None))
        for _ in range(steps):
            noise.append(draw_next(noise[-1], *atoms, rng))
        paths = record["trend"][..., -1:] + increments.cumsum(2) + torch.cat(noise[1:], 2)
        labels = pd.DataFrame({"time": problem.series.later(problem.model.time_step, steps)})
        return self._table(self._in_units(paths), labels, interval)

    def _in_units(self, standard: Tensor) -> Tensor:
        return self._problem.column.centre + self._problem.column.scale * standard

    def _mixture(self, law: str, kept: slice) -> GaussianMixture:
        return law_mixture(self._records(kept), law, self._problem.to_user)

    def _atoms(self, kept: slice) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        names = ("log_weights", "means", "covariances", "correlations")
        log_weights, means, variances, correlations = (self._tensor(f"stationary_{name}", kept) for name in names)
        return log_weights, means[..., 0], variances[..., 0, 0].sqrt(), correlations

    def _log_likelihoods(self, rows: Survey, kept: slice) -> Iterator[Tensor]:
        """Of each value given the trend and the noise of the periods on both sides.

        The next period's noise must be among what is given, since the posterior draws have seen it.
        """
        column, trend, noise = self._problem.column, self._tensor("trend", kept), self._tensor("noise", kept)
        process, last = Process(*(each[:, :, None] for each in self._atoms(kept))), noise.shape[2] - 1
        for block in row_blocks(len(rows), 32 * process.means.numel()):
            period = torch.from_numpy(rows.period[block])
            now = torch.from_numpy(column.to_standard(rows.recorded[block, 0])) - trend[..., period]
            before = torch.where(period > 0, noise[..., period - 1], torch.nan)
            after = torch.where(period < last, noise[..., (period + 1).clamp(max=last)], torch.nan)
            yield process.log_between(before, now, after) - math.log(column.scale)

    @cached_property
    def _pointwise(self) -> pd.DataFrame:
        series, kept = self._problem.series, self._thinned(CRITERIA_DRAWS)
        labels = {"row": series.position, "time": series.times[series.period]}
        return pointwise_table(labels, self._log_likelihoods(series, kept), self._draw_weights(kept))

    def _holdout_results(self, held: Survey) -> Results:
        kept = self._thinned(CRITERIA_DRAWS)
        return self._scored_rows({"row": held.position}, self._log_likelihoods(held, kept), kept)

    def _model_warnings(self) -> list[str]:
        return self._law_warnings(("increments", "stationary"))

    def _results(self, interval: float) -> Results:
        tables = self._preview(interval) | {
            "density": self.density(interval=interval),
            "transition_density": self.transition_density(interval=interval),
            "pointwise": self._pointwise,
        }
        if steps := self._problem.model.forecast:
            tables["forecast"] = self.forecast(steps, interval)
        return Results(tables, self.criteria(), self._model_warnings())

    def _preview(self, interval: float) -> Tables:
        return {"trend": self.trend(interval)}

    def _charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.trend.figures import charts

        return charts(self._problem.model, tables, interval)

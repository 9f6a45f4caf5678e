"""What users ask of a fitted trend model."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.data.structures.survey import Survey
from torchbnp.modelling.table_making import NamedMakers
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, SURFACE_GRID, ZeroMeanFit, law_mixture, shape_exhibit
from torchbnp.models.trend.left_out import Process
from torchbnp.models.trend.methods import describe
from torchbnp.models.trend.problem import TrendProblem
from torchbnp.models.trend.settings import MOST_FORECASTS
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.predictive import pooled
from torchbnp.reporting.results import Exhibit, Tables
from torchbnp.reporting.words import Description, estimate
from torchbnp.zero_mean.stationary import draw_next

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart


NEXT_VALUE_DRAWS = 500


class TrendFit(ZeroMeanFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    >>> frame = torchbnp.example_data("nile")
    >>> model = torchbnp.TrendModel(time="year", response="flow")
    >>> fit = model.fit(frame)
    """

    problem: TrendProblem
    cells_per_row = 800

    def trend(self, interval: float = 0.9) -> pd.DataFrame:
        """At every period, gaps included, beside the `observed` value.

        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `mean`, `lower`, `upper`, `observed` and diagnostics.

        >>> fit.trend()
        """
        series = self.problem.data
        table = self.draws.bands(
            self._in_units(self.draws.tensor("trend")), pd.DataFrame({"time": series.times}), interval
        )
        return table.assign(observed=pd.Series(series.recorded[:, 0], series.period))

    def density(self, variable: str | None = None, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of the trend's `increment` or of the `stationary` process. By default of both.

        variable: "increment" or "stationary".
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `value`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.density()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        mixtures = {"increment": self._mixture("increments", kept), "stationary": self._mixture("stationary", kept)}
        return self._densities(mixtures, variable, values, interval, kept)

    def shapes(self, interval: float = 0.9) -> pd.DataFrame:
        """The skewness and excess kurtosis of both mixtures, and how probably each is positive.

        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `measure`, `mean`, `lower`, `upper`, `probability_positive` and diagnostics.

        >>> fit.shapes()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        mixtures = {"increment": self._mixture("increments", kept), "stationary": self._mixture("stationary", kept)}
        return self._shapes(mixtures, interval, kept)

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """The series at new rows' times: its forecast after the last period, and until then its trend plus noise.

        data: new rows, with the fitted columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `time`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        table, series = Table.of(data, self.model.time), self.problem.data
        times = np.concatenate([series.times, series.later(self.model.time_step, MOST_FORECASTS)])
        numbers, wanted = series.numbers(times), series.read_times(table)
        places = np.searchsorted((numbers[1:] + numbers[:-1]) / 2, wanted)
        problem = f"is not one of the periods from {times[0]} to {times[-1]}"
        table.require(self.model.time, np.isclose(numbers[places], wanted, rtol=0, atol=1e-6), problem)
        past = self.draws.tensor("trend") + self.draws.tensor("noise")
        paths = torch.cat([past, self._paths(max(1, int(places.max()) + 1 - len(series.times)))], 2)
        labels = {"row": table.row_labels.to_flat_index(), "time": times[places]}
        return aligned_with(self.draws.bands(self._in_units(paths[..., places]), labels, interval), table.row_labels)

    def transition_density(self, *, previous: Any = None, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of the stationary process's `value` given its `previous` one.

        previous: the values to condition on.
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `previous`, `value`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.transition_density()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        single, correlations = self._mixture("stationary", kept), self.draws.tensor("stationary_correlations", kept)
        shape = correlations[..., None, None] * (1 - torch.eye(2)) + torch.eye(2)
        pairs = GaussianMixture(single.log_weights, single.means.repeat(1, 1, 1, 2), single.covariances * shape)
        reach = 1.1 * self.problem.column.scale * float(self.draws.tensor("noise").mean((0, 1)).abs().max())
        default = torch.linspace(-reach, reach, SURFACE_GRID).tolist()
        before, after = (self._grid(single, 0, default if given is None else given) for given in (previous, values))
        points = torch.cartesian_prod(before, after)
        joint = pairs.log_density(points).unflatten(2, (len(before), -1))
        labels = pd.DataFrame(points.numpy(), columns=["previous", "value"])
        return self.draws.bands((joint - single.log_density(before[:, None])[..., None]).exp(), labels, interval, kept)

    def forecast(self, steps: int = 10, interval: float = 0.9) -> pd.DataFrame:
        """The predictive distribution of the series after its last period, from one simulated path for each draw.

        steps: how many periods ahead.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.forecast()
        """
        if not isinstance(steps, int) or not 1 <= steps <= MOST_FORECASTS:
            raise InputError(f"steps should be a whole number from 1 to {MOST_FORECASTS:,}, got {steps}")
        labels = pd.DataFrame({"time": self.problem.data.later(self.model.time_step, steps)})
        return self.draws.bands(self._in_units(self._paths(steps)), labels, interval)

    def predictive_distribution(self) -> dist.MixtureSameFamily:
        """The posterior predictive distribution of the next period's value, as a Pyro mixture.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        kept = self.draws.thinned(NEXT_VALUE_DRAWS)
        record = self.draws.records(kept)
        step = law_mixture(record, "increments", torch.ones_like(self.problem.to_user))
        noise = Process(*self._atoms(kept)).given(record["noise"][..., -1])
        # One component for each pair of the increments' and the noise's.
        log_weights = step.log_weights[..., None] + noise.log_weights[..., None, :]
        means = record["trend"][..., -1, None, None] + step.means + noise.means[..., None, :]
        variances = step.covariances[..., 0] + noise.spreads[..., None, :].square()
        pairs = GaussianMixture(log_weights, means[..., None], variances[..., None, None])
        mixture = pairs.map(lambda tensor: tensor.flatten(2, 3))
        return pooled(mixture.rescaled(self.problem.column.centre, self.problem.to_user[0]), self.draws.weights(kept))

    def _paths(self, steps: int) -> Tensor:
        record, rng = self.draws.records(), torch.Generator().manual_seed(0)
        increments = law_mixture(record, "increments", torch.ones_like(self.problem.to_user)).sample(steps, rng)[..., 0]
        noise, atoms = [record["noise"][..., -1:]], self._atoms(slice(None))
        for _ in range(steps):
            noise.append(draw_next(noise[-1], *atoms, rng))
        return record["trend"][..., -1:] + increments.cumsum(2) + torch.cat(noise[1:], 2)

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        """The trend, with a new path of the stationary process."""
        trend = self.draws.tensor("trend", kept)
        noise = [
            law_mixture(self.draws.records(kept), "stationary", torch.ones_like(self.problem.to_user)).sample(1, rng)[
                ..., 0
            ]
        ]
        for _ in range(trend.shape[2] - 1):
            noise.append(draw_next(noise[-1], *self._atoms(kept), rng))
        return self._in_units(trend + torch.cat(noise, 2))[..., self.problem.data.period, None].numpy()

    def answer(self, tables: Tables) -> str:
        first, last = tables["trend"].iloc[[0, -1]].to_dict("records")
        return (
            f"The trend of {self.model.response} goes from {estimate(first)} at {first['time']} "
            f"to {estimate(last)} at {last['time']}."
        )

    def describe(self) -> Description:
        return describe(self.problem)

    def _in_units(self, standard: Tensor) -> Tensor:
        return self.problem.column.centre + self.problem.column.scale * standard

    def _mixture(self, law: str, kept: slice) -> GaussianMixture:
        return law_mixture(self.draws.records(kept), law, self.problem.to_user)

    def _atoms(self, kept: slice) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        names = ("log_weights", "means", "covariances", "correlations")
        log_weights, means, variances, correlations = (self.draws.tensor(f"stationary_{name}", kept) for name in names)
        return log_weights, means[..., 0], variances[..., 0, 0].sqrt(), correlations

    def row_log_likelihoods(self, rows: Survey, kept: slice) -> Tensor:
        """Of each value given the trend and the noise of the periods on both sides.

        The next period's noise must be among what is given, since the posterior draws have seen it.
        """
        column = self.problem.column
        noise = self.draws.tensor("noise", kept)
        period = torch.from_numpy(rows.period)
        last = noise.shape[2] - 1
        now = torch.from_numpy(column.to_standard(rows.recorded[:, 0])) - self.draws.tensor("trend", kept)[..., period]
        before = torch.where(period > 0, noise[..., period - 1], torch.nan)
        after = torch.where(period < last, noise[..., (period + 1).clamp(max=last)], torch.nan)
        process = Process(*(each[:, :, None] for each in self._atoms(kept)))
        return process.log_between(before, now, after) - math.log(column.scale)

    @cached_property
    def pointwise_terms(self) -> pd.DataFrame:
        table, series = super().pointwise_terms, self.problem.data
        table.insert(1, "time", series.times[series.period])
        return table

    def model_warnings(self) -> list[str]:
        return self._law_warnings(("increments", "stationary"))

    def _table_makers(self, interval: float) -> NamedMakers:
        for name in ("trend", "density", "shapes", "transition_density"):
            yield name, partial(getattr(self, name), interval=interval)
        if self.model.forecast:
            yield "forecast", partial(self.forecast, self.model.forecast, interval)

    def exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        yield shape_exhibit(tables["shapes"])

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.trend.figures import charts

        return charts(self.problem.model, tables, interval)

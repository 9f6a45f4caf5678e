"""What users ask of a fitted switching regression."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Mask, Records
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.data.structures.survey import Survey
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.problem import recorded_from
from torchbnp.modelling.table_making import NamedMakers, for_each
from torchbnp.models.switching.forecast import Forecast
from torchbnp.models.switching.labels import label_warnings
from torchbnp.models.switching.methods import describe
from torchbnp.models.switching.problem import SwitchingProblem
from torchbnp.models.switching.settings import MOST_FORECASTS
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.curve_tables import Values
from torchbnp.posterior.intervals import row_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.mixture_curves import MixtureCurves
from torchbnp.posterior.pointwise import row_blocks
from torchbnp.reporting.results import Results, Tables
from torchbnp.reporting.words import Description, listed

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

At = Mapping[str, float] | None
Future: TypeAlias = pd.DataFrame | Mapping[str, Any] | None

CURVE_DRAWS, SURFACE_DRAWS, LABEL_DRAWS = 8000, 2000, 800
PATH_CELLS = 2e7  # (draw, period) cells, beyond which summaries of the path take evenly spaced draws


@dataclass(frozen=True)
class RegimeRecords(Records):
    """The rows, grouped by their most probable regime."""

    names: list[str]
    regime: np.ndarray

    def groups(self) -> list[tuple[dict[str, Any], Mask]]:
        return [({"regime": name}, self.regime == index) for index, name in enumerate(self.names)]


class SwitchingFit(Fit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    `at` holds covariates at given values, and the others are integrated out. `future` has a column for each covariate
    or external covariate that is known ahead, and a row for each period after the last.

    >>> frame = torchbnp.example_data("regimes")  # simulated
    >>> model = torchbnp.MarkovSwitchingRegression(time="time", response="y", covariates=["x"])
    >>> fit = model.fit(frame)
    """

    problem: SwitchingProblem
    cells_per_row = 4

    def regime_probabilities(self) -> pd.DataFrame:
        """For every period, gaps included.

        Returns a table of `regime`, `time`, `probability` and diagnostics.

        >>> fit.regime_probabilities()
        """
        path, times = self.draws.tensor("path", self._path_draws), self.problem.data.times
        visits = path[..., None] == torch.arange(len(self._regimes))
        table = band_table(visits, {"time": times, "regime": self._regimes}, 0.9)
        return table.rename(columns={"mean": "probability"})[["time", "regime", "probability", "mcse", "rhat", "ess"]]

    def transitions(self, interval: float = 0.9) -> pd.DataFrame:
        """The probability of going from each regime to each in one period.

        interval: the probability between `lower` and `upper`.

        Returns a table of `regime`, `next_regime`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.transitions()
        """
        return band_table(
            self.draws.tensor("transitions"), {"regime": self._regimes, "next_regime": self._regimes}, interval
        )

    def durations(self, interval: float = 0.9) -> pd.DataFrame:
        """The expected length of a stay, in periods. Its posterior has a long tail, so prefer the `median`.

        interval: the probability between `lower` and `upper`.

        Returns a table of `regime`, `mean`, `lower`, `upper`, `median` and diagnostics.

        >>> fit.durations()
        """
        moves = self.draws.tensor("transitions") * (1 - torch.eye(len(self._regimes)))
        durations = 1 / moves.sum(3)
        table = band_table(durations, {"regime": self._regimes}, interval)
        return table.assign(median=durations.flatten(0, 1).median(0).values.numpy())

    def conditional_mean(
        self, covariate: str, *, at: At = None, values: Values = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """Each regime's mean response against a covariate.

        covariate: the column along which to go.
        at: values at which to hold other columns.
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `regime`, `variable`, `covariate`, `value`, `mean`, `lower`, `upper`, `in_data_range` and
        diagnostics.

        >>> fit.conditional_mean("x")
        """
        response = self.problem.model.response
        return self._curves(interval).holding(at, response, covariate).conditional_mean(response, covariate, values)

    def conditional_density(self, covariate: str, *, at: At = None, interval: float = 0.9) -> pd.DataFrame:
        """Each regime's density of the response over a grid of a covariate.

        covariate: the column along which to go.
        at: values at which to hold other columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `regime`, `variable`, `covariate`, `covariate_value`, `value`, `mean`, `lower`, `upper` and
        diagnostics.

        >>> fit.conditional_density("x")
        """
        response = self.problem.model.response
        curves = self._curves(interval, SURFACE_DRAWS).holding(at, response, covariate)
        return curves.conditional_density(response, covariate)

    def density(self, *, at: At = None, values: Values = None, interval: float = 0.9) -> pd.DataFrame:
        """Each regime's density of the response.

        at: values at which to hold other columns.
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `regime`, `variable`, `value`, `mean`, `lower`, `upper`, `in_data_range` and diagnostics.

        >>> fit.density()
        """
        response = self.problem.model.response
        return self._curves(interval).holding(at, response).density(response, None, values)

    def forecast(self, steps: int | None = None, *, future: Future = None, interval: float = 0.9) -> pd.DataFrame:
        """The response's predictive mean, median and interval. Each period uses the future values up to its own.

        steps: how many periods ahead.
        future: each covariate's known values in the periods ahead.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `mean`, `lower`, `upper` and `median`.

        >>> fit.forecast(3, future={"x": [0.5]})
        """
        return self._forecast(steps, future, interval).response_table()

    def forecast_regimes(
        self, steps: int | None = None, *, future: Future = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """Each regime's probability in the periods ahead.

        steps: how many periods ahead.
        future: each covariate's known values in the periods ahead.
        interval: the probability between `lower` and `upper`.

        Returns a table of `regime`, `time`, `probability`, `lower`, `upper` and diagnostics.

        >>> fit.forecast_regimes()
        """
        return self._forecast(steps, future, interval).regime_table()

    def forecast_density(
        self, steps: int | None = None, *, future: Future = None, values: Values = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """The response's predictive density in the periods ahead.

        steps: how many periods ahead.
        future: each covariate's known values in the periods ahead.
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `value`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.forecast_density()
        """
        grid = self._curves(interval)._density_cells(self.problem.size - 1, values).values
        return self._forecast(steps, future, interval).density_table(grid)

    def forecast_surface(self, covariate: str, *, future: Future = None, interval: float = 0.9) -> pd.DataFrame:
        """The next period's density of the response over a grid of a covariate, as in the paper's Figure 4.

        Draws count equally, as there. `forecast_density` also weighs them by how well they predicted the covariates.

        covariate: the column along which to go.
        future: each covariate's known values in the periods ahead.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `covariate`, `covariate_value`, `value`, `mean`, `lower`, `upper` and
        diagnostics.

        >>> fit.forecast_surface("x")
        """
        forecast, records = (
            self._forecast(None, future, interval),
            self.problem.data.with_columns(range(self.problem.size)),
        )
        step = math.ceil(forecast.last.numel() / SURFACE_DRAWS)
        curves = MixtureCurves(forecast.next_mixture().map(lambda draws: draws[:, ::step, None]), records, interval)
        known = zip(records.columns, forecast.future[0], strict=False)
        at = {c.name: float(c.to_exact(value)) for c, value in known if np.isfinite(value) and c.name != covariate}
        table = curves.holding(at).conditional_density(self.model.response, covariate)
        table.insert(0, "time", forecast.times[0])
        return table

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """The `forecast` of the periods after the last, one for each new row, given whichever covariates it has.

        data: new rows, with the fitted columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `time`, `mean`, `lower`, `upper` and `median`.

        >>> fit.predict(frame.tail(2).assign(time=frame["time"] + 2))
        """
        table = Table.of(data, self.model.time)
        known = {
            name: table.column(name)
            for name in (self.model.time, *self.model.covariates, *self.model.external)
            if table.has(name)
        }
        found = self.forecast(len(table.frame), future=known, interval=interval)
        found.insert(0, "row", table.row_labels.to_flat_index())
        return aligned_with(found, table.row_labels)

    def prior_draws(self, count: int = 100, *, seed: int = 0) -> pd.DataFrame:
        """The means of single components of each regime, drawn from the prior, as in the paper's Figure 1.

        count: how many.
        seed: of the simulation.

        Returns a table with a row for each draw and regime.

        >>> fit.prior_draws()
        """
        kernel, columns = self.problem.kernel(), self.problem.data.columns[: self.problem.size]
        batches, rng = row_blocks(count, 20 * len(self.problem.data)), torch.Generator().manual_seed(seed)
        means = torch.cat([kernel.record(kernel.sample_prior(len(batch), rng))["means"][:, :, 0] for batch in batches])
        values = {column.name: column.to_exact(means[..., j].T.flatten().numpy()) for j, column in enumerate(columns)}
        return pd.concat([pd.DataFrame({"regime": np.repeat(self._regimes, count)}), pd.DataFrame(values)], axis=1)

    def predictive_distribution(self, steps: int | None = None, *, future: Future = None) -> dist.MixtureSameFamily:
        """The posterior predictive distribution of the response so many `steps` ahead, as a Pyro mixture.

        steps: how many periods ahead.
        future: each covariate's known values in the periods ahead.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        return self._forecast(steps, future, 0.9).distribution()

    @property
    def _regimes(self) -> list[str]:
        return list(self.problem.model.regimes)

    @property
    def _path_draws(self) -> slice:
        return self.draws.thinned(max(1000, int(PATH_CELLS / self.posterior.sizes["time"])))

    @cached_property
    def _regime_records(self) -> RegimeRecords:
        series, size = self.problem.data, self.problem.size
        path = self.draws.tensor("path", self._path_draws)[..., series.period]
        regime = torch.stack([(path == index).sum((0, 1)) for index in range(len(self._regimes))]).argmax(0)
        own = (series.columns[:size], series.recorded[:, :size], series.censoring[:, :size], series.position)
        return RegimeRecords(*own, self._regimes, regime.numpy())

    def _mixtures(self, kept: slice) -> GaussianMixture:
        return GaussianMixture(*(self.draws.tensor(name, kept) for name in ("log_weights", "means", "covariances")))

    def _external(self, kept: slice) -> GaussianMixture | None:
        if not self.problem.model.external:
            return None
        means, covariances = (
            self.draws.tensor(f"external_{name}", kept)[:, :, :, None] for name in ("means", "covariances")
        )
        return GaussianMixture(torch.zeros_like(means[..., 0]), means, covariances)

    def _curves(self, interval: float, draws: int = CURVE_DRAWS) -> MixtureCurves:
        return MixtureCurves(self._mixtures(self.draws.thinned(draws)), self._regime_records, interval)

    def _forecast(self, steps: int | None, future: Future, interval: float) -> Forecast:
        model, series, kept = self.problem.model, self.problem.data, self.draws.thinned(CURVE_DRAWS)
        columns = {} if future is None else {name: pd.Series(list(np.ravel(future[name]))) for name in future}
        table, known = Table(pd.DataFrame(columns), "future"), [*model.covariates, *model.external]
        for name in set(columns) - {*known, model.time}:
            raise InputError(f"future: '{name}' is not a covariate of this model; {suggestion(str(name), known)}")
        given = len(table.frame)
        steps = max(given, 1) if steps is None else steps
        if not max(given, 1) <= steps <= MOST_FORECASTS:
            raise InputError(f"steps should be from {max(given, 1)} to {MOST_FORECASTS}, got {steps}")
        times = series.later(model.time_step, steps)
        if model.time in columns:
            expected = np.isclose(series.read_times(table), series.numbers(times[:given]), rtol=0, atol=1e-6)
            table.require(model.time, expected, f"is out of turn: rows should be the periods from {times[0]} on")
        values = np.full((steps, len(series.columns)), np.nan)
        for j, column in enumerate(series.columns):
            if column.name in columns:
                values[:given, j] = column.to_standard(column.midpoints(column.read(table)))
        return Forecast(
            self._mixtures(kept), self._external(kept), self.draws.tensor("transitions", kept),
            self.draws.tensor("path", kept)[..., -1].long(), times.tolist(), values,
            series.columns[self.problem.size - 1], self._regimes, interval,
        )  # fmt: skip

    def likelihood_draws(self, rows: Survey) -> slice:
        return self._path_draws

    def row_log_likelihoods(self, rows: Survey, kept: slice) -> Tensor:
        """Of the covariates and response, given the external covariates and the regimes before and after."""
        size = self.problem.size
        path, log_moves = self.draws.tensor("path", kept), self.draws.tensor("transitions", kept).log()
        period, last = torch.from_numpy(rows.period), path.shape[2] - 1
        before, after = (path[..., (period + shift).clamp(0, last), None].long() for shift in (-1, 1))
        log_prior = torch.where((period > 0)[:, None], log_moves.take_along_dim(before, 2), 0)
        log_prior += torch.where((period < last)[:, None], log_moves.mT.take_along_dim(after, 2), 0)
        lower, upper = map(torch.from_numpy, rows.intervals())

        def by_regime(mixtures: GaussianMixture, part: slice) -> Tensor:
            bounds = lower[:, part], upper[:, part]
            return torch.stack([row_log_likelihoods(mixtures.period(r), *bounds) for r in range(len(self._regimes))], 3)

        if external := self._external(kept):
            log_prior += by_regime(external, slice(size, None))
        stretch = replace(self._regime_records, recorded=rows.recorded[:, :size], censoring=rows.censoring[:, :size])
        standard = (log_prior.log_softmax(3) + by_regime(self._mixtures(kept), slice(size))).logsumexp(3)
        return standard + torch.from_numpy(stretch.log_stretch())

    def model_warnings(self) -> list[str]:
        paths = self.draws.tensor("path", self.draws.thinned(LABEL_DRAWS))[
            ..., :: 1 + self.posterior.sizes["time"] // 2000
        ]
        return label_warnings(paths.numpy(), self._regimes) + super().model_warnings()

    def _table_makers(self, interval: float) -> NamedMakers:
        model = self.problem.model
        yield "regimes", self.regime_probabilities
        if len(model.regimes) > 1:
            yield "transitions", partial(self.transitions, interval)
            yield "durations", partial(self.durations, interval)
        for name in ("conditional_mean", "conditional_density") if model.covariates else ():
            yield name, for_each(getattr(self, name), model.covariates, interval=interval)
        yield "density", partial(self.density, interval=interval)
        for name in ("forecast", "forecast_regimes", "forecast_density") if model.forecast else ():
            yield name, partial(getattr(self, name), model.forecast, future=model.future, interval=interval)
        if model.forecast and model.covariates:
            surfaces = for_each(self.forecast_surface, model.covariates, future=model.future, interval=interval)
            yield "forecast_surface", surfaces

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        results.tables["prior_draws"] = self.prior_draws()
        return results

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        """The covariates and the response, given the path."""
        series = self.problem.data
        regime = self.draws.tensor("path", kept)[:, :, None, series.period, None].long()
        standard = self._mixtures(kept).sample(len(series), rng).take_along_dim(regime, 2)[:, :, 0]
        return recorded_from(series.columns[: self.problem.size], standard)

    def answer(self, tables: Tables) -> str:
        table = tables["regimes"]
        shares = table.groupby("regime", sort=False)["probability"].mean()
        last = table[table["time"] == table["time"].iloc[-1]].sort_values("probability").iloc[-1]
        spent = listed([f"{share:.0%} of the time in regime {name}" for name, share in shares.items()])
        return (
            f"The series spends {spent}. At {last['time']} it is in regime {last['regime']} "
            f"with probability {last['probability']:.2f}."
        )

    def describe(self) -> Description:
        return describe(self.problem)

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.switching.figures import Figures, Observed

        series, size = self.problem.data, self.problem.size
        exact = {c.name: c.midpoints(v) for c, v in zip(series.columns[:size], series.recorded.T, strict=False)}
        data = Observed(series.times[series.period], exact, self._regime_records.regime)
        return Figures(data, series.time, self.problem.model.response, self._regimes, interval).charts(tables)

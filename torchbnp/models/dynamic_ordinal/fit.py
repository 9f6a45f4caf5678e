"""What users ask of a fitted dynamic ordinal regression."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
import xarray as xr
from torch import Generator, Tensor

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.survey import Survey
from torchbnp.errors import InputError
from torchbnp.modelling.fit import Fit, NamedTables, tables_in_turn
from torchbnp.modelling.problem import recorded_from
from torchbnp.models.dynamic_ordinal import baseline, checks, prediction
from torchbnp.models.dynamic_ordinal.curves import FishCurves
from torchbnp.models.dynamic_ordinal.exhibits import exhibits
from torchbnp.models.dynamic_ordinal.methods import describe
from torchbnp.models.dynamic_ordinal.problem import DynamicOrdinalProblem
from torchbnp.ops.conditionals.reference import Regression
from torchbnp.posterior.curves import Values
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.predictive import pooled
from torchbnp.reporting.results import Exhibit, Results, Tables
from torchbnp.reporting.words import Description, estimate, listed

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

# Over all chains. Surfaces have many points, and likelihoods and replicates take a pass over the data for each draw.
SURFACE_DRAWS, HOLDOUT_DRAWS, LIKELIHOOD_DRAWS, PREVIEW_DRAWS = 1000, 1000, 400, 100
LAST_WEIGHT_LIMIT = 0.005


class DynamicOrdinalFit(Fit):
    """Methods return tidy tables in the user's units, with a row for every period and value.

    `mean`, `lower` and `upper` are the posterior mean and the central `interval`, followed by diagnostics. `values`
    replaces the default grid over the data. An age or a rounded covariate is taken at its recorded values: age 3 is
    the interval from 3 to 4, with `value` 3.5. `values` are exact, and so is the default grid with `exact`.

    >>> frame = torchbnp.example_data("rockfish")  # simulated
    >>> covariates = {"age": "years", "length": "continuous"}
    >>> model = torchbnp.DynamicOrdinalRegression(time="year", response="maturity", covariates=covariates)
    >>> fit = model.fit(frame)
    """

    problem: DynamicOrdinalProblem
    cells_per_row = 10

    def __init__(self, problem: DynamicOrdinalProblem, posterior: xr.Dataset, sample_stats: xr.Dataset) -> None:
        super().__init__(problem, posterior, sample_stats)
        self._survey = problem.data
        self._response = problem.model.response
        weights, means, covariances = (
            torch.from_numpy(posterior[v].to_numpy()) for v in ("log_weights", "means", "covariances")
        )
        self._mixture = GaussianMixture(
            weights, means if means.dim() == 5 else means[:, :, None], covariances[:, :, None]
        )
        self._shared: dict[Hashable, Regression] | None = None  # while a report's tables are being made

    def ogive(self, age: str | None = None, *, interval: float = 0.9) -> pd.DataFrame:
        """The share past the response's first level at each recorded age: the maturity ogive.

        age: a covariate of type "years", by default the first.
        `count` and `observed` are the fish of that age and their share, and `logistic` is the period's regression.

        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `mean`, `lower`, `upper`, `count`, `observed`, `in_data_range`, `logistic` and
        diagnostics.

        >>> fit.ogive()
        """
        if not (age := age or next(iter(self._ages), None)):
            raise InputError("an ogive needs a covariate of type years; for another, see ordinal_probabilities")
        return baseline.beside_ogive(self._curves(interval).ogive(age), self._survey, age)

    def ogive_matrix(self, age: str | None = None) -> pd.DataFrame:
        """The ogive's posterior means, with a row for each period and a column for each recorded age.

        age: a covariate of type "years", by default the first.

        Returns that table.

        >>> fit.ogive_matrix()
        """
        return _as_matrix(self.ogive(age))

    def ordinal_probabilities(
        self, covariate: str, *, values: Values = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """P(response level | covariate), with the other covariates integrated out.

        covariate: the column along which to go.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `covariate`, `value`, `level`, `mean`, `lower`, `upper`, `in_data_range` and
        diagnostics.

        >>> fit.ordinal_probabilities("length")
        """
        return self._curves(interval, exact=exact).ordinal_probabilities(self._response, covariate, values)

    def level_shares(self, variable: str | None = None, *, interval: float = 0.9) -> pd.DataFrame:
        """The share of the population at each level of an ordinal column, by default the response.

        variable: the column.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.level_shares()
        """
        return self._curves(interval).level_shares(variable or self._response)

    def density(
        self, variable: str, *, by_level: bool = False, values: Values = None, exact: bool = False,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """A covariate's density, overall or given each level of the response. A recorded age's is its probability.

        variable: the column.
        by_level: whether to give one for each level of the response.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `value`, `mean`, `lower`, `upper`, `in_data_range` and diagnostics.

        >>> fit.density("length")
        """
        return self._curves(interval, exact=exact).density(variable, self._response if by_level else None, values)

    def joint_density(
        self, first: str, second: str, *, level: Any = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """Two covariates' density, overall or given one level of the response.

        first: a numeric column.
        second: another.
        level: of the response.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `level`, `first`, `second`, `first_value`, `second_value`, `mean`, `lower`, `upper`,
        `recorded_age` and diagnostics.

        >>> fit.joint_density("age", "length")
        """
        by = None if level is None else self._response
        return self._curves(interval, SURFACE_DRAWS, exact).joint_density(first, second, by, level)

    def conditional_mean(
        self, variable: str, given: str, *, values: Values = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """E(variable | given). For length given age this is the growth curve, and a von Bertalanffy fit is added.

        variable: the column.
        given: the column along which to go.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `variable`, `covariate`, `value`, `mean`, `lower`, `upper`, `in_data_range`,
        `recorded_age`, `von_bertalanffy` and diagnostics.

        >>> fit.conditional_mean("length", "age")
        """
        return self._curves(interval, exact=exact).conditional_mean(variable, given, values)

    def thresholds(self, covariate: str, *, exact: bool = False, interval: float = 0.9) -> pd.DataFrame:
        """Where P(response past its first `level` | covariate) rises through each of the model's `thresholds`.

        This is the age or length at 50% and 90% maturity. An age's is interpolated between whole ages, and given as an
        exact age and, in `recorded_mean` and so on, as a recorded one. Where `status` is "below_data" or "above_data"
        there is no estimate, only the `limit` that it lies beyond. `logistic` is the period's regression.

        covariate: the column along which to go.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `covariate`, `probability`, `mean`, `lower`, `upper`, `share_reached`,
        `share_at_start`, `level`, `status`, `limit`, `in_data_range`, `logistic`, `logistic_lower`, `logistic_upper`
        and diagnostics.

        >>> fit.thresholds("length")
        """
        model, curves = self.problem.model, self._curves(interval, exact=exact)
        table = curves.thresholds(covariate, model.thresholds, model.thresholds_from.get(covariate))
        return baseline.beside_thresholds(table, self._survey, covariate, interval)

    def predictive_checks(self, *, seed: int = 0, interval: float = 0.9) -> pd.DataFrame:
        """Each of the model's `checks` on the data and on replicated data sets of the same size.

        seed: of the simulation.
        interval: the probability between `lower` and `upper`.

        Returns a table of `time`, `check`, `level`, `rows`, `observed`, `mean`, `lower`, `upper` and
        `tail_probability`.

        >>> fit.predictive_checks()
        """
        return checks.check_table(self.problem.model, self._survey, self._draws(LIKELIHOOD_DRAWS), seed, interval)

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """P(response level | all covariates) for new rows. Absent or missing covariates are integrated out.

        data: new rows, with the fitted columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        table = Table.of(data)
        rows = self._survey.read_like(table)
        return prediction.probability_table(self._draws(LIKELIHOOD_DRAWS), rows, table.row_labels, interval)

    def predictive_distribution(self) -> dist.MixtureSameFamily:
        """The posterior predictive distribution of a row, as a Pyro mixture for each period.

        The columns are those of `posterior["column"]`. An age is its logarithm, and an ordinal its latent value.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        kept = self.draws.thinned(LIKELIHOOD_DRAWS)
        standard = self._mixture.map(lambda draws: draws[:, kept])
        centre, scale = standard.means.new_tensor([(column.centre, column.scale) for column in self._survey.columns]).T
        return pooled(standard.rescaled(centre, scale), self.draws.weights(kept))

    def _draws(self, most: int | None = None) -> GaussianMixture:
        return self._mixture if most is None else self._mixture.map(lambda draws: draws[:, self.draws.thinned(most)])

    def _curves(self, interval: float, most: int | None = None, exact: bool = False) -> FishCurves:
        return FishCurves(self._draws(most), self._survey, interval, exact=exact, shared=self._shared)

    def model_warnings(self) -> list[str]:
        last = self._mixture.log_weights[..., -1].exp().mean((0, 1))
        if last.max() <= LAST_WEIGHT_LIMIT:
            return []
        components = self._mixture.log_weights.shape[-1]
        return [
            f"The truncation is too short: the last of {components} components has a mean weight of {last.max():.3f} "
            f"in {self._survey.time} {self._survey.times[int(last.argmax())]}, and should have under "
            f"{LAST_WEIGHT_LIMIT}. Raise model.truncation, say to {max(2 * components, 20)}."
        ]

    def likelihood_draws(self, rows: Survey) -> slice:
        return self.draws.thinned(LIKELIHOOD_DRAWS)

    def row_log_likelihoods(self, rows: Survey, kept: slice) -> Tensor:
        return prediction.log_likelihoods(self._mixture.map(lambda draws: draws[:, kept]), rows)

    def score(self, held: Survey) -> Results:
        return prediction.score_responses(self, self._draws(HOLDOUT_DRAWS), held)

    @property
    def _ages(self) -> list[str]:
        return [column.name for column in self._survey.columns if column.is_age]

    def tables(self, interval: float) -> NamedTables:
        covariates, ages = self._survey.columns[:-1], self._ages
        numeric = [column.name for column in covariates if not column.is_ordinal]
        surfaces = (None, self._survey.columns[-1].labels[0]) if len(numeric) > 1 else ()
        # Densities come early, since they are cheap and mix slowest.
        parts: dict[str, list[Callable[..., pd.DataFrame]]] = {
            "ogive": [self.ogive] if ages else [],
            "density": [partial(self.density, name) for name in numeric],
            "density_by_level": [partial(self.density, name, by_level=True) for name in numeric],
            "thresholds": [partial(self.thresholds, name) for name in numeric],
            "ordinal_probabilities": [partial(self.ordinal_probabilities, column.name) for column in covariates],
            "level_shares": [partial(self.level_shares, c.name) for c in self._survey.columns if c.is_ordinal],
            "growth": [partial(self.conditional_mean, n, age) for age in ages for n in numeric if n not in ages],
            "joint_density": [partial(self.joint_density, *numeric[:2], level=level) for level in surfaces],
        }
        self._shared = {}
        try:
            for name in filter(parts.get, parts):
                yield name, pd.concat([make(interval=interval) for make in parts[name]], ignore_index=True)
        finally:
            self._shared = None

    def results(self, interval: float) -> Results:
        tables = dict(tables_in_turn(self, interval))
        if "ogive" in tables:
            tables["ogive_matrix"] = _as_matrix(tables["ogive"]).rename(columns=str).reset_index()
        if len(checked := self.predictive_checks(interval=interval)):
            tables["predictive_checks"] = checked
        return Results(tables, self.criteria(), self.model_warnings())

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        mixture, period = self._mixture.map(lambda draws: draws[:, kept]), self._survey.period
        standard = mixture.means.new_empty(*mixture.means.shape[:2], *self._survey.recorded.shape)
        for each in np.unique(period):
            standard[:, :, period == each] = mixture.period(each).sample(int((period == each).sum()), rng)
        return recorded_from(self._survey.columns, standard)

    def answer(self, tables: Tables) -> str:
        first, survey = self._survey.columns[-1].labels[0], self._survey
        shares = tables["level_shares"]
        shares = shares[(shares["variable"] == self._response) & (shares["level"] == first)]
        ends = shares.iloc[[survey.period.min(), survey.period.max()]].to_dict("records")
        words = (
            f"The share with {self._response} {first} is "
            + listed([f"{estimate(row)} at {row['time']}" for row in ends])
            + "."
        )
        found = tables["thresholds"].query("status == 'estimated'") if "thresholds" in tables else shares[:0]
        if len(found):
            rows = found[found["probability"] == found["probability"].iloc[0]]
            spans = [
                f"{name} {own['mean'].min():.3g} to {own['mean'].max():.3g}"
                for name, own in rows.groupby("covariate", sort=False)
            ]
            words += f" Over the periods, {rows['probability'].iloc[0]:.0%} are past that level at {listed(spans)}."
        return words

    def describe(self) -> Description:
        return describe(self.problem)

    def exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        return exhibits(self._survey, tables, metrics, interval)

    def preview(self, interval: float) -> Tables:
        curves, first = self._curves(interval, PREVIEW_DRAWS), self._survey.columns[0].name
        if len(self._survey.columns) == 1:
            return {"level_shares": curves.level_shares(first)}
        return {"ordinal_probabilities": curves.ordinal_probabilities(self._response, first, None)}

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.dynamic_ordinal.figures import Figures

        return Figures(self._survey, interval).charts(tables)


def _as_matrix(ogive: pd.DataFrame) -> pd.DataFrame:
    return ogive.pivot(index="time", columns="age", values="mean")

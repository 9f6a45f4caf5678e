"""What users ask of a fitted mixture of normals: densities, and the regressions that they imply."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.frames import as_frame
from torchbnp.modelling.table_making import NamedMakers
from torchbnp.models.mixture.atoms.base import UNFUSED
from torchbnp.models.mixture.atoms.normal import NormalAtoms
from torchbnp.models.mixture.atoms.product import ProductAtoms
from torchbnp.models.mixture.atoms.weighing import CommonWeights, GroupWeights
from torchbnp.models.mixture.fit import Loss, MixtureFit
from torchbnp.models.mixture.prediction import predict_column
from torchbnp.models.mixture.reported import curve_makers
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.curve_tables import CURVE_POINTS, SURFACE_POINTS, Values
from torchbnp.posterior.mixture import BISECTIONS
from torchbnp.posterior.mixture_curves import FINE_POINTS, MixtureCurves
from torchbnp.reporting.results import Results, Tables

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

At = Mapping[str, float] | None

QUANTILES, CONDITIONAL_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95), (0.1, 0.5, 0.9)
SURFACE_COST, PREVIEW_COST = 20 * SURFACE_POINTS**2, 1e9  # a surface's diagnostics cost more than its values


class NormalMixtureFit(MixtureFit):
    """Tables have the posterior `mean` and the central `interval` from `lower` to `upper`, followed by diagnostics.

    `values` replaces the default grid. `at` conditions on numeric columns, as in at={"depth": 12}; the columns that
    a call does not mention are integrated out. Ages and rounded covariates are taken at their recorded values, unless
    `exact` asks for the continuous curve; `values` and `at` are always exact.

    `at`, `by`, a response and a covariate may also be counts or nominal columns. A count's `density` is the
    probability of each value, and a nominal column has `level_shares`.

    With a `group`, densities and regressions are of each group. A new row with no group belongs to a new one, as do
    those of `sample_predictive` and `predictive_distribution`.

    >>> frame = torchbnp.example_data("rockfish").head(300)  # simulated
    >>> columns = {"age": "years", "length": "continuous", "maturity": "ordinal"}
    >>> fit = torchbnp.Mixture(columns=columns, response="maturity").fit(frame)
    """

    def density(
        self, variable: str, *, by: str | None = None, at: At = None, values: Values = None, exact: bool = False,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """A numeric column's density, overall or given each level of the ordinal column `by`.

        variable: the column.
        by: an ordinal column.
        at: values at which to hold other columns.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `value`, `mean`, `lower`, `upper`, `in_data_range` and diagnostics.

        >>> fit.density("length")
        """
        return self._curves(interval, FINE_POINTS, exact).holding(at, variable).density(variable, by, values)

    def cdf(
        self, variable: str, *, at: At = None, values: Values = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """A numeric column's distribution function.

        variable: the column.
        at: values at which to hold other columns.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `value`, `mean`, `lower`, `upper`, `in_data_range` and diagnostics.

        >>> fit.cdf("length")
        """
        return self._curves(interval, UNFUSED * FINE_POINTS, exact).holding(at, variable).cdf(variable, values)

    def quantiles(
        self, variable: str, probabilities: Sequence[float] = QUANTILES, *, at: At = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """A numeric column's quantiles.

        variable: the column.
        probabilities: of the quantiles.
        at: values at which to hold other columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `probability`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.quantiles("length")
        """
        curves = self._curves(interval, UNFUSED * BISECTIONS * np.size(probabilities))
        return curves.holding(at, variable).quantiles(variable, probabilities)

    def joint_density(
        self, first: str, second: str, *, at: At = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """Two numeric columns' density on a grid.

        first: a numeric column.
        second: another.
        at: values at which to hold other columns.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `first`, `second`, `first_value`, `second_value`, `mean`, `lower`, `upper`, `recorded_age`
        and diagnostics.

        >>> fit.joint_density("age", "length")
        """
        curves = self._curves(interval, SURFACE_COST, exact).holding(at, first, second)
        return curves.joint_density(first, second, None, None).drop(columns="level")

    def conditional_density(
        self, variable: str, given: str, *, at: At = None, exact: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """The density of `variable` over a grid of `given`. For one value of it, use `density` with `at`.

        variable: the column.
        given: the column along which to go.
        at: values at which to hold other columns.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `covariate`, `covariate_value`, `value`, `mean`, `lower`, `upper`, `recorded_age`
        and diagnostics.

        >>> fit.conditional_density("length", "age")
        """
        curves = self._curves(interval, SURFACE_COST, exact).holding(at, variable, given)
        return curves.conditional_density(variable, given)

    def conditional_mean(
        self, variable: str, given: str, *, at: At = None, values: Values = None, exact: bool = False,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """The mean of `variable` along `given`.

        variable: the column.
        given: the column along which to go.
        at: values at which to hold other columns.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `covariate`, `value`, `mean`, `lower`, `upper`, `in_data_range`, `recorded_age`
        and diagnostics.

        >>> fit.conditional_mean("length", "age")
        """
        curves = self._curves(interval, UNFUSED * CURVE_POINTS, exact).holding(at, variable, given)
        return curves.conditional_mean(variable, given, values)

    def conditional_quantiles(
        self, variable: str, given: str, probabilities: Sequence[float] = CONDITIONAL_QUANTILES, *, at: At = None,
        values: Values = None, exact: bool = False, interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """The quantiles of `variable` along `given`.

        variable: the column.
        given: the column along which to go.
        probabilities: of the quantiles.
        at: values at which to hold other columns.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `covariate`, `value`, `probability`, `mean`, `lower`, `upper`, `in_data_range`,
        `recorded_age` and diagnostics.

        >>> fit.conditional_quantiles("length", "age")
        """
        curves = self._curves(interval, UNFUSED * BISECTIONS * CURVE_POINTS * np.size(probabilities), exact)
        return curves.holding(at, variable, given).conditional_quantiles(variable, given, probabilities, values)

    def level_shares(self, variable: str, *, at: At = None, interval: float = 0.9) -> pd.DataFrame:
        """The probability of each level of an ordinal column.

        variable: the column.
        at: values at which to hold other columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.level_shares("maturity")
        """
        return self._curves(interval, FINE_POINTS).holding(at).level_shares(variable)

    def ordinal_probabilities(
        self, covariate: str, *, response: str | None = None, at: At = None, values: Values = None,
        exact: bool = False, interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """P(level | covariate) for an ordinal column, by default the model's `response`.

        covariate: the column along which to go.
        response: the column to predict.
        at: values at which to hold other columns.
        values: replaces the default grid.
        exact: a continuous curve for an age or a rounded column, not its recorded values.
        interval: the probability between `lower` and `upper`.

        Returns a table of `covariate`, `value`, `level`, `mean`, `lower`, `upper`, `in_data_range` and diagnostics.

        >>> fit.ordinal_probabilities("length")
        """
        curves = self._curves(interval, UNFUSED * FINE_POINTS, exact).holding(at, covariate)
        return curves.ordinal_probabilities(self._response(response), covariate, values)

    def predict(self, data: pd.DataFrame, *, response: str | None = None, interval: float = 0.9) -> pd.DataFrame:
        """The `response` of new rows given all their other columns. Absent or missing values are integrated out.

        A column with levels gets each one's probability, and a count its mean. A numeric one gets its predictive mean,
        median and interval, from 256 bins over one and a half times the data's range. With no response, here or in the
        model, a row gets its density and its most probable `cluster` of `partition`, which is 0 for a new one.

        data: new rows, with the fitted columns.
        response: the column to predict.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        if not (name := response or self.model.response):
            return super().predict(data, interval=interval)
        rows = self.problem.read_new(data)
        if name not in self.model.columns:
            raise InputError(f"'{name}' is not a column of this model; {suggestion(name, self.model.columns)}")
        return predict_column(self._atoms, rows, rows.index_of(name), as_frame(data).index, interval)

    def group_weights(self, loss: Loss = "vi", interval: float = 0.9) -> pd.DataFrame:
        """Each group's weight on each cluster of `partition`, and on the components that have no rows, as "new".

        A component counts towards each cluster in proportion to its rows.

        loss: of `partition`: "vi" or "binder".
        interval: the probability between `lower` and `upper`.

        Returns a table of `group`, `cluster`, `mean`, `lower`, `upper` and diagnostics.

        >>> grouped = torchbnp.Mixture(columns=["bill_length_mm"], group="island")
        >>> grouped.fit(torchbnp.example_data("penguins")).group_weights()
        """
        if not self.model.group:
            raise InputError("only a mixture with a 'group' has weights for each group")
        axes = {"group": self.problem.records.columns[-1].labels, "cluster": self._clustering.names(loss)}
        return band_table(self._clustering.group_weights(loss), axes, interval)

    @property
    def _atoms(self) -> NormalAtoms | ProductAtoms:
        normal = NormalAtoms(self.problem, self.draws)
        if not (self.model.group or self.problem.discrete_places):
            return normal
        weighing = GroupWeights if self.model.group else CommonWeights
        return ProductAtoms(self.problem, self.draws, normal, weighing(self.problem.records, self.draws))

    def _response(self, name: str | None) -> str:
        if not (name := name or self.problem.model.response):
            raise InputError("name the ordinal column with 'response'")
        return name

    def _curves(self, interval: float, cost: float, exact: bool = False) -> MixtureCurves:
        return self._atoms.curves(interval, cost, exact)

    def _curve_makers(self, interval: float) -> NamedMakers:
        return curve_makers(self, self._atoms, interval)

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        if self.model.group:
            results.metrics["groups"] = len(self.problem.records.columns[-1].labels)
        if self.model.group and self._clustering.has_labels:
            # They follow the one partition that was chosen, so they have no part in the verdict.
            weights = self.group_weights(interval=interval)
            results.tables["group_weights"] = weights.rename(columns={"rhat": "cluster_rhat"})
        return results

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixture import discrete_figures

        if self.model.group:
            yield from discrete_figures.group_charts(tables, interval)
            tables = {name: table for name, table in tables.items() if "group" not in table}
        yield from super().charts(tables, interval)
        if isinstance(self._atoms, ProductAtoms):
            yield from discrete_figures.charts(self.problem.records, tables, interval)

    def preview(self, interval: float) -> Tables:
        first = self.problem.records.columns[0]
        if not first.is_numeric:
            return super().preview(interval)
        return {"density": self._curves(interval, PREVIEW_COST).density(first.name, None, None)}

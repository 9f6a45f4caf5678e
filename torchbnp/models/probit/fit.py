"""What users ask of a fitted probit regression."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.base.errors import InputError
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import representative_rows
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.modelling import response_tables
from torchbnp.modelling.prior_check import CoefficientPrior
from torchbnp.modelling.regressor import Groups, Kind, Regressor
from torchbnp.modelling.response_fit import ResponseFit
from torchbnp.modelling.table_making import NamedMakers
from torchbnp.models.probit import coefficient_tables, effects, likelihood, row_tables
from torchbnp.models.probit.checks import observed_and_fitted
from torchbnp.models.probit.data import Observations
from torchbnp.models.probit.fitted import Fitted
from torchbnp.models.probit.methods import describe
from torchbnp.models.probit.problem import ProbitProblem
from torchbnp.models.probit.regressor import OutcomeRegressor
from torchbnp.models.probit.row_tables import Rows
from torchbnp.posterior.bands import RHAT_LIMIT
from torchbnp.reporting.results import Results, Tables
from torchbnp.reporting.words import Description, clearest, estimate

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

CELLS_IN_REPORT = 64  # of a contingency table
DENSITY_PATTERNS, CHECK_DRAWS = 8, 1000


class ProbitFit(ResponseFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    `data` holds new rows of covariates. By default they are the fitted rows' distinct patterns if those are few, and
    otherwise a typical row with variations on it.

    >>> frame = torchbnp.example_data("drinking")
    >>> settings = {"outcomes": ["frequency", "quantity"], "formula": "male + abused", "count": "count"}
    >>> fit = torchbnp.ProbitRegression(**settings).fit(frame)
    >>> mixture = torchbnp.ProbitRegression(**settings, weights="dirichlet").fit(frame)
    """

    problem: ProbitProblem
    cells_per_row = 2

    def coefficients(self, interval: float = 0.9) -> pd.DataFrame:
        """On the latent scale. A mixture's are the weighted means of its components'.

        interval: the probability between `lower` and `upper`.

        Returns a table of `response`, `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.coefficients()
        """
        return coefficient_tables.coefficients(self._fitted, interval)

    def unit_variance_coefficients(self, interval: float = 0.9) -> pd.DataFrame:
        """The parametric model's coefficients for errors of variance 1, as R's `polr` and statsmodels give them.

        An outcome with three or more levels has no intercept here, and has a cut-off such as "1|2" between each pair.

        interval: the probability between `lower` and `upper`.

        Returns a table of `response`, `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.unit_variance_coefficients()
        """
        return coefficient_tables.unit_variance_coefficients(self._fitted, interval)

    def predict(
        self, data: pd.DataFrame, *, kind: Kind | None = None, groups: Groups | None = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """For new rows, the probability of each `level` of an ordinal `response`, and a continuous one's mean.

        data: new rows of covariates.
        kind: "mean", "response", "link" or "probability" gives that alone, as every model does.
        groups: has no effect, since this model has none.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `response`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        if kind:
            return self._predict(data, kind, groups, interval)
        data, tables = as_frame(data), []
        for column in self.problem.columns:
            if column.is_ordinal:
                table = self.cell_probabilities(data, outcomes=column.name, interval=interval)
                table = table.rename(columns={f"{column.name}_level": "level"}).assign(response=column.name)
            else:
                table = self.expected_responses(data, interval).assign(level=None)
            tables.append(table[table["response"] == column.name])
        table = pd.concat(tables, ignore_index=True).drop(columns="pattern")
        return aligned_with(table[list(dict.fromkeys(["row", "response", "level", *table]))], data.index)

    def component_correlations(self, interval: float = 0.9) -> pd.DataFrame:
        """The polychoric correlations within each of the `components`.

        interval: the probability between `lower` and `upper`.

        Returns a table of `component`, `response`, `other_response`, `mean`, `lower`, `upper` and diagnostics.

        >>> mixture.component_correlations()
        """
        return coefficient_tables.component_correlations(self._fitted, interval)

    def components(self, interval: float = 0.9) -> pd.DataFrame:
        """The weight and coefficients of each component whose mean weight is 1% or more.

        interval: the probability between `lower` and `upper`.

        Returns a table of `component`, `response`, `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> mixture.components()
        """
        return coefficient_tables.components(self._fitted, interval)

    def expected_responses(self, data: Rows = None, interval: float = 0.9) -> pd.DataFrame:
        """An ordinal outcome's levels are numbered from 1.

        data: new rows of covariates.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `pattern`, `response`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.expected_responses()
        """
        return row_tables.expected_responses(self._fitted, data, interval)

    def cell_probabilities(
        self, data: Rows = None, *, outcomes: str | Sequence[str] | None = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """The joint probabilities of the levels of some ordinal `outcomes`, by default all.

        With three or more, `integration_error` is the mean standard error of a draw's probability.

        data: new rows of covariates.
        outcomes: some of the model's.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `pattern`, each outcome's `NAME_level`, `mean`, `lower`, `upper` and
        diagnostics.

        >>> fit.cell_probabilities()
        """
        return row_tables.cell_probabilities(self._fitted, data, outcomes, interval)

    def average_effects(self, interval: float = 0.9, *, groups: Groups | None = None) -> pd.DataFrame:
        """The change in each expected response with each of its covariates, averaged over the observations.

        These are causal only if nothing left out of the model affects both the covariate and the response.

        interval: the probability between `lower` and `upper`.
        groups: has no effect, since this model has none.

        Returns a table of `response`, `covariate`, `mean`, `lower`, `upper`, `contrast` and diagnostics.

        >>> fit.average_effects()
        """
        return effects.average_effects(self._fitted, interval)

    def correlations(self, data: Rows = None, interval: float = 0.9) -> pd.DataFrame:
        """Polychoric correlations: those of the latent outcomes. Only a mixture's vary with the covariates.

        data: new rows of covariates.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `pattern`, `response`, `other_response`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.correlations()
        """
        return row_tables.correlations(self._fitted, data, interval)

    def latent_density(
        self, data: Rows = None, *, outcomes: Sequence[str] | None = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """The density of one or two latent outcomes, by default the first, on a grid about their cut-offs.

        data: new rows of covariates.
        outcomes: some of the model's.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `pattern`, `response`, `value`, `other_response`, `other_value`, `mean`, `lower`,
        `upper` and diagnostics.

        >>> fit.latent_density()
        """
        return row_tables.latent_density(self._fitted, data, outcomes, interval)

    def observed_and_fitted(self, interval: float = 0.9) -> pd.DataFrame:
        """The two-way tables of the ordinal outcomes beside those of replicated data, by pattern if those are few.

        interval: the probability between `lower` and `upper`.

        Returns a table of `pattern`, `response`, `level`, `other_response`, `other_level`, `mean`, `lower`, `upper`,
        `observed` and diagnostics.

        >>> fit.observed_and_fitted()
        """
        self._fitted.ordinal(None)
        kept = self.draws.thinned(CHECK_DRAWS)
        return observed_and_fitted(self.problem.data, self._fitted.latent(kept), self.draws.weighting(kept), interval)

    def predictive_distribution(
        self, data: Rows = None, *, groups: Groups | None = None, response: str | None = None
    ) -> Distribution:
        """The posterior predictive distribution of the outcomes, as a Pyro mixture for each row.

        A continuous outcome is in the user's units, and an ordinal one is its latent value.

        data: new rows of covariates.
        groups, response: with either, it is of one outcome as recorded, as in the other models. Levels count from 0.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        if groups or response:
            if data is None:
                raise InputError("give the new rows, as 'data'")
            return response_tables.predictive_distribution(self._regressor(response), data, groups or "fitted")
        return row_tables.predictive_distribution(self._fitted, data)

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self.problem, self.draws)

    @cached_property
    def _regressors(self) -> list[Regressor]:
        return [OutcomeRegressor(self._fitted, outcome) for outcome in range(len(self.problem.columns))]

    @cached_property
    def pointwise_terms(self) -> pd.DataFrame:
        return likelihood.pointwise_terms(self._fitted)

    def likelihood_draws(self, rows: Observations) -> slice:
        return likelihood.likelihood_draws(self._fitted, rows.outcomes)

    def row_log_likelihoods(self, rows: Observations, kept: slice) -> Tensor:
        return likelihood.row_log_likelihoods(self._fitted, rows, kept)

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        return row_tables.replicate(self._fitted, kept, rng)

    def _default_prior(self) -> CoefficientPrior | None:
        return coefficient_tables.default_prior(self._fitted)

    def answer(self, tables: Tables) -> str:
        if "average_effects" not in tables:
            return ""
        each = [
            f"{row['covariate']} ({row['contrast']}) on {row['response']}, {estimate(row)}"
            for row in clearest(tables["average_effects"])
        ]
        return f"The clearest average effects on an expected response, with levels numbered from 1: {'; '.join(each)}."

    def describe(self) -> Description:
        return describe(self.problem)

    def _table_makers(self, interval: float) -> NamedMakers:
        problem, patterns = self.problem, representative_rows(self.problem.data.covariates)
        ordinal = {column.name: len(column.labels) for column in problem.columns if column.is_ordinal}
        yield "coefficients", partial(self.coefficients, interval)
        if ordinal and not problem.model.weights:
            yield "unit_variance_coefficients", partial(self.unit_variance_coefficients, interval)
        if len(patterns.columns):
            yield "average_effects", partial(self.average_effects, interval)
        yield "expected_responses", partial(self.expected_responses, interval=interval)
        if ordinal:
            shown = list(ordinal)[: None if math.prod(ordinal.values()) <= CELLS_IN_REPORT else 2]
            yield "cell_probabilities", partial(self.cell_probabilities, outcomes=shown, interval=interval)
            yield "observed_and_fitted", partial(self.observed_and_fitted, interval)
        if len(problem.columns) > 1:
            yield "correlations", partial(self.correlations, interval=interval)
        yield "latent_density", partial(self.latent_density, patterns.head(DENSITY_PATTERNS), interval=interval)
        if problem.model.weights:
            # These depend on the labels, so they have a warning of their own and no part in the verdict.
            unjudged = {"rhat": "component_rhat"}
            yield "components", lambda: self.components(interval).rename(columns=unjudged)
            if len(problem.columns) > 1:
                yield "component_correlations", lambda: self.component_correlations(interval).rename(columns=unjudged)

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        results.metrics["observations"] = len(self.problem.data)
        if "integration_error" in self.pointwise_terms:
            results.metrics["largest_integration_error"] = self.pointwise_terms["integration_error"].max()
        if (
            "components" in results.tables
            and (rhat := results.tables["components"]["component_rhat"].max()) > RHAT_LIMIT
        ):
            results.warnings.append(
                f"Single components have R-hats of up to {rhat:.2f}, so do not interpret the components table. The "
                "other results do not depend on which component is which."
            )
        return results

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.probit.figures import Figures

        latent, columns = self._fitted.latent(slice(None)), self.problem.columns
        cutoffs = {columns[j].name: columns[j].to_exact(e[:, 1:-1].mean(0).numpy()) for j, e in latent.edges.items()}
        return Figures(cutoffs, interval).charts(tables)

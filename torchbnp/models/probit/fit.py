"""What users ask of a fitted probit regression."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import combinations, pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import describe_rows, read_covariates_like, representative_rows
from torchbnp.data.structures.design import INTERCEPT
from torchbnp.data.structures.records import Records
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.modelling.fit import Fit, NamedTables
from torchbnp.modelling.prior_check import CoefficientPrior
from torchbnp.modelling.problem import as_recorded
from torchbnp.models.probit.checks import observed_and_fitted
from torchbnp.models.probit.data import Observations
from torchbnp.models.probit.effects import PER_UNIT, contrasts
from torchbnp.models.probit.latent import Latent
from torchbnp.models.probit.methods import describe
from torchbnp.models.probit.problem import ProbitProblem
from torchbnp.posterior.bands import RHAT_LIMIT, band_table
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import pointwise_table, row_blocks
from torchbnp.posterior.predictive import PREDICTIVE_DRAWS, pooled
from torchbnp.reporting.results import Results, Tables
from torchbnp.reporting.words import Description, estimate

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

Rows: TypeAlias = pd.DataFrame | None

# Summaries use all draws while that takes few enough (draw, row, component) cells, and evenly spaced ones beyond.
CELLS, FEWEST_DRAWS = 1e8, 1000  # on fewer draws, chance alone would keep a table from its aims
MOST_CELLS, CELLS_IN_REPORT = 10_000, 64  # of a contingency table
GRID, DENSITY_DRAWS, DENSITY_PATTERNS, CHECK_DRAWS = 24, 1000, 8, 1000
LIGHTEST_SHOWN, MOST_IN_ANSWER = 0.01, 3


class ProbitFit(Fit):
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
        overall = (self.draws.tensor("log_weights").exp()[..., None] * self.draws.tensor("coefficients")).sum(2)
        return self.draws.bands(self.problem.to_user(overall), self._coefficient_labels, interval)

    def unit_variance_coefficients(self, interval: float = 0.9) -> pd.DataFrame:
        """The parametric model's coefficients for errors of variance 1, as R's `polr` and statsmodels give them.

        An outcome with three or more levels has no intercept here, and has a cut-off such as "1|2" between each pair.

        interval: the probability between `lower` and `upper`.

        Returns a table of `response`, `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.unit_variance_coefficients()
        """
        if self.model.weights:
            raise InputError("a mixture has no one variance of its errors; see average_effects, or set weights to null")
        latent, labels, tables = self._latent(slice(None)), self._coefficient_labels, []
        coefficients = self.problem.to_user(self.draws.tensor("coefficients")[:, :, 0])
        for j, column in ((j, self.problem.columns[j]) for j in latent.edges):
            is_own = (labels["response"] == column.name).to_numpy()
            values, terms = coefficients[..., torch.tensor(is_own)], list(labels["term"][is_own])
            if len(column.labels) > 2:
                place, cutoffs = terms.index(INTERCEPT), latent.edges[j][:, 1:-1].unflatten(0, (latent.chains, -1))
                values = torch.cat(
                    [values[..., :place], values[..., place + 1 :], cutoffs - values[..., place, None]], 2
                )
                terms = [
                    *terms[:place],
                    *terms[place + 1 :],
                    *(f"{low}|{high}" for low, high in pairwise(column.labels)),
                ]
            spread = self.draws.tensor("covariances")[:, :, 0, j, j, None].sqrt()
            tables.append(self.draws.bands(values / spread, {"response": column.name, "term": terms}, interval))
        if not tables:
            raise InputError("no outcome is ordinal or binary, so `coefficients` are already on the usual scale")
        return pd.concat(tables, ignore_index=True)

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """For new rows, the probability of each `level` of an ordinal `response`, and a continuous one's mean.

        data: new rows of covariates.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `response`, `level`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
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
        if len(names := list(self.model.outcomes)) < 2:
            raise InputError("correlations need two outcomes")
        shown, (first, second) = self._heavy_components(), torch.triu_indices(len(names), len(names), 1)
        covariances = self.draws.tensor("covariances")[:, :, shown]
        spreads = covariances.diagonal(dim1=3, dim2=4).sqrt()
        pairs = pd.DataFrame(combinations(names, 2), columns=["response", "other_response"])
        labels = pd.DataFrame({"component": shown.numpy() + 1}).merge(pairs, "cross")
        return self.draws.bands(
            covariances[..., first, second] / spreads[..., first] / spreads[..., second], labels, interval
        )

    def components(self, interval: float = 0.9) -> pd.DataFrame:
        """The weight and coefficients of each component whose mean weight is 1% or more.

        interval: the probability between `lower` and `upper`.

        Returns a table of `component`, `response`, `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> mixture.components()
        """
        weights = self.draws.tensor("log_weights").exp()
        shown = self._heavy_components()
        values = torch.cat([weights[..., None], self.problem.to_user(self.draws.tensor("coefficients"))], 3)[
            :, :, shown
        ]
        labels = pd.concat([pd.DataFrame({"response": [""], "term": ["weight"]}), self._coefficient_labels])
        labels = pd.DataFrame({"component": shown.numpy() + 1}).merge(labels, "cross")
        return self.draws.bands(values, labels, interval)

    def expected_responses(self, data: Rows = None, interval: float = 0.9) -> pd.DataFrame:
        """An ordinal outcome's levels are numbered from 1.

        data: new rows of covariates.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `pattern`, `response`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.expected_responses()
        """
        labels, terms = self._new_rows(data)
        kept, columns = self._affordable(len(terms)), self.problem.columns

        def evaluate(chunk: Latent) -> Tensor:
            return torch.stack([chunk.expected(terms, j) for j in range(len(columns))], 2)

        labels = labels.merge(pd.DataFrame({"response": [column.name for column in columns]}), "cross")
        table = self.draws.bands(self._latent(kept).in_chunks(evaluate, len(terms)), labels, interval, kept)
        return table if data is None else aligned_with(table, as_frame(data).index)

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
        chosen, columns = self._ordinal(outcomes), self.problem.columns
        sizes = [len(columns[j].labels) for j in chosen]
        if math.prod(sizes) > MOST_CELLS:
            raise InputError(f"these outcomes have {math.prod(sizes):,} cells; name fewer, for {MOST_CELLS:,} at most")
        (labels, terms), cells = self._new_rows(data), np.indices(sizes).reshape(len(sizes), -1).T
        recorded = np.full((len(terms) * len(cells), len(columns)), np.nan)
        recorded[:, chosen] = np.tile(cells, (len(terms), 1))
        rows = Records(columns, recorded, np.zeros(recorded.shape, np.int8), np.arange(len(recorded)))
        kept = self._affordable(len(rows) * _box_cost(len(chosen)))
        found = torch.cat(list(self._estimates(kept, terms.repeat_interleave(len(cells), 0), rows)), 2)
        probabilities = found[..., 0].exp()
        levels = rows.frame().iloc[: len(cells), chosen].astype(object).add_suffix("_level")
        table = self.draws.bands(probabilities, labels.merge(levels, "cross"), interval, kept)
        errors = (probabilities * found[..., 1]).mean((0, 1)).numpy()
        return table.assign(integration_error=errors) if len(chosen) > 2 else table

    def average_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """The change in each expected response with each of its covariates, averaged over the observations.

        These are causal only if nothing left out of the model affects both the covariate and the response.

        interval: the probability between `lower` and `upper`.

        Returns a table of `response`, `covariate`, `mean`, `lower`, `upper`, `contrast` and diagnostics.

        >>> fit.average_effects()
        """
        data, tables = self.problem.data, []
        for outcome, (column, design) in enumerate(zip(self.problem.columns, data.designs, strict=True)):
            places = data.places(design)
            for covariate, description, before, after, weights in contrasts(design, data.covariates):
                terms = torch.zeros(2 * len(weights), len(data.terms), dtype=torch.float64)
                terms[:, places] = torch.from_numpy(np.vstack([before, after]))
                kept = self._affordable(len(terms) * 5)
                change = _mean_slope if description == PER_UNIT else _mean_difference
                evaluate = partial(change, terms[: len(weights)], terms[len(weights) :], outcome, torch.tensor(weights))
                effect = self._latent(kept).in_chunks(evaluate, len(weights))
                labels = {"response": column.name, "covariate": covariate}
                table = band_table(effect, labels, interval, self.draws.weighting(kept))
                tables.append(table.assign(contrast=description))
        if not tables:
            raise InputError("the model has no covariates, so it has no effects")
        table = pd.concat(tables, ignore_index=True)
        return table[list(dict.fromkeys(["response", "covariate", "mean", "sd", *table]))]

    def correlations(self, data: Rows = None, interval: float = 0.9) -> pd.DataFrame:
        """Polychoric correlations: those of the latent outcomes. Only a mixture's vary with the covariates.

        data: new rows of covariates.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `pattern`, `response`, `other_response`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.correlations()
        """
        (labels, terms), names = self._new_rows(data), list(self.problem.model.outcomes)
        if len(names) < 2:
            raise InputError("correlations need two outcomes")
        (first, second), kept = torch.triu_indices(len(names), len(names), 1), self._affordable(len(terms))
        values = self._latent(kept).in_chunks(lambda chunk: chunk.correlations(terms)[..., first, second], len(terms))
        pairs = pd.DataFrame(combinations(names, 2), columns=["response", "other_response"])
        return self.draws.bands(values, labels.merge(pairs, "cross"), interval, kept)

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
        names, columns = list(self.problem.model.outcomes), self.problem.columns
        chosen = self._indices(names[:2] if outcomes is None else outcomes, names)
        if len(chosen) > 2:
            raise InputError("a density takes one or two outcomes")
        (labels, terms), kept = self._new_rows(data), self.draws.thinned(DENSITY_DRAWS)
        spans = [
            (-3, 3) if len(columns[j].labels) == 2 else (-1, 2) if columns[j].is_ordinal else (-0.1, 1.1)
            for j in chosen
        ]
        axes = [torch.linspace(low, high, GRID * (7 - 3 * len(chosen)), dtype=torch.float64) for low, high in spans]
        points, latent = torch.cartesian_prod(*axes).reshape(-1, len(chosen)), self._latent(kept)
        values = torch.stack([latent.mixture(row).marginal(chosen).log_density(points).exp() for row in terms], 2)
        grid: dict[str, Any] = {}
        for prefix, j, standard in zip(("", "other_"), chosen, points.T.numpy(), strict=False):
            grid |= {f"{prefix}response": names[j], f"{prefix}value": columns[j].to_exact(standard)}
        values /= math.prod(columns[j].scale for j in chosen)
        return self.draws.bands(values, labels.merge(pd.DataFrame(grid), "cross"), interval, kept)

    def observed_and_fitted(self, interval: float = 0.9) -> pd.DataFrame:
        """The two-way tables of the ordinal outcomes beside those of replicated data, by pattern if those are few.

        interval: the probability between `lower` and `upper`.

        Returns a table of `pattern`, `response`, `level`, `other_response`, `other_level`, `mean`, `lower`, `upper`,
        `observed` and diagnostics.

        >>> fit.observed_and_fitted()
        """
        self._ordinal(None)
        kept = self.draws.thinned(CHECK_DRAWS)
        return observed_and_fitted(self.problem.data, self._latent(kept), self.draws.weighting(kept), interval)

    def predictive_distribution(self, data: Rows = None) -> dist.MixtureSameFamily:
        """The posterior predictive distribution of the outcomes, as a Pyro mixture for each row.

        A continuous outcome is in the user's units, and an ordinal one is its latent value.

        data: new rows of covariates.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        kept, columns = self.draws.thinned(PREDICTIVE_DRAWS), self.problem.columns
        latent = self._latent(kept)
        means = latent.means(self._new_rows(data)[1])
        flat = GaussianMixture(latent.log_weights[:, None], means, latent.covariances[:, None])
        mixture = flat.map(lambda tensor: tensor.unflatten(0, (latent.chains, -1)))
        centre, scale = means.new_tensor([(column.centre, column.scale) for column in columns]).T
        return pooled(mixture.rescaled(centre, scale), self.draws.weights(kept))

    @property
    def _coefficient_labels(self) -> pd.DataFrame:
        return pd.DataFrame(self.problem.coefficients, columns=["response", "term"])

    def _heavy_components(self) -> Tensor:
        weights = self.draws.weights() @ self.draws.tensor("log_weights").exp().flatten(0, 1)
        return (weights >= LIGHTEST_SHOWN).nonzero()[:, 0]

    def _affordable(self, rows: float) -> slice:
        return self.draws.thinned(max(FEWEST_DRAWS, int(CELLS / (rows * self.posterior.sizes["component"]))))

    def _latent(self, kept: slice) -> Latent:
        problem = self.problem
        weights, coefficients, covariances = (
            self.draws.tensor(name, kept).flatten(0, 1) for name in ("log_weights", "coefficients", "covariances")
        )
        ordinal = [(j, column) for j, column in enumerate(problem.columns) if column.is_ordinal]
        edges = {j: torch.from_numpy(column.edges).repeat(len(weights), 1) for j, column in ordinal}
        if problem.free:
            inner = (
                self.draws.tensor("cutoffs", kept).flatten(0, 1).split([size - 3 for size in problem.free.values()], 1)
            )
            for j, cutoffs in zip(problem.free, inner, strict=True):
                edges[j][:, 2:-2] = cutoffs
        matrices = problem.layout.matrix(coefficients)
        return Latent(weights, matrices, covariances, edges, problem.columns, self.posterior.sizes["chain"])

    def _new_rows(self, data: Rows) -> tuple[pd.DataFrame, Tensor]:
        fitted = self.problem.data.covariates
        rows = representative_rows(fitted) if data is None else read_covariates_like(Table.of(data), fitted)
        index = (rows if data is None else as_frame(data)).index.to_flat_index()
        labels = pd.DataFrame({"row": index, "pattern": describe_rows(rows)})
        return labels, torch.from_numpy(self.problem.data.matrix(rows))

    def _indices(self, names: str | Sequence[str], known: list[str]) -> list[int]:
        names = list(dict.fromkeys([names] if isinstance(names, str) else names))
        for name in set(names) - set(known):
            raise InputError(f"'{name}' is not an outcome that this applies to; {suggestion(name, known)}")
        if not names:
            raise InputError("there is no outcome that this applies to")
        return [list(self.problem.model.outcomes).index(name) for name in names]

    def _ordinal(self, names: str | Sequence[str] | None) -> list[int]:
        known = [column.name for column in self.problem.columns if column.is_ordinal]
        return self._indices(known if names is None else names, known)

    def _estimates(self, kept: slice, terms: Tensor, rows: Records) -> Iterator[Tensor]:
        """Successive blocks of `Latent.log_likelihoods`."""
        latent = self._latent(kept)
        for block in row_blocks(len(rows), 2 * len(latent.log_weights)):
            yield latent.in_chunks(
                partial(Latent.log_likelihoods, terms=terms[block], rows=rows.select(block)), len(block)
            )

    def _likelihood_draws(self, rows: Records) -> slice:
        lower, upper = rows.intervals()
        return self._affordable(len(rows) * _box_cost(int((lower < upper).any(0).sum())))

    @cached_property
    def pointwise_terms(self) -> pd.DataFrame:
        outcomes, (terms, distinct, inverse) = self.problem.data.outcomes, _distinct_rows(self.problem.data)
        rows, errors = outcomes.select(distinct), []
        kept = self._likelihood_draws(rows)

        def blocks() -> Iterator[Tensor]:
            for block in self._estimates(kept, terms, rows):
                errors.append(block[..., 1].mean((0, 1)))
                yield block[..., 0]

        table = pointwise_table({}, blocks(), self.draws.weights(kept))
        if (error := torch.cat(errors)).any():
            table["integration_error"] = error.numpy()
        position, first, count = np.unique(outcomes.position, return_index=True, return_counts=True)
        labels = pd.DataFrame({"row": position, "count": count})
        return pd.concat([labels, table.iloc[inverse[first]].reset_index(drop=True)], axis=1)

    def likelihood_draws(self, rows: Observations) -> slice:
        return self._likelihood_draws(rows.outcomes)

    def row_log_likelihoods(self, rows: Observations, kept: slice) -> Tensor:
        terms, distinct, inverse = _distinct_rows(rows)
        return torch.cat(list(self._estimates(kept, terms, rows.outcomes.select(distinct))), 2)[..., inverse, 0]

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        data, latent = self.problem.data, self._latent(kept)
        terms, parts = torch.from_numpy(data.matrix(data.covariates)), []
        for chunk in latent.chunks(len(terms)):
            values = chunk.simulate(terms, rng)
            parts.append(as_recorded(self.problem.columns, values.mT.double()))
            for j, levels in chunk.levels_of(values).items():
                parts[-1][..., j] = levels.numpy()
        return np.concatenate(parts).reshape(latent.chains, -1, *parts[0].shape[1:])

    def _default_prior(self) -> CoefficientPrior | None:
        """A mixture's light components always follow the prior, so only the parametric model is checked."""
        model, problem = self.problem.model, self.problem
        if model.weights or model.hyperpriors or model.priors.kind == "jeffreys" or model.priors.coefficient_sd:
            return None
        slopes = [design.slopes() for design in problem.data.designs]
        to_user = torch.block_diag(*(torch.from_numpy(rows) for rows, _ in slopes))
        names = [f"{c.name}, {term}" for c, (_, terms) in zip(problem.columns, slopes, strict=True) for term in terms]
        coefficients = self.draws.tensor("coefficients")[:, :, 0]
        return CoefficientPrior(
            coefficients, *problem.coefficient_prior(), to_user, names, "model.priors.coefficient_sd"
        )

    def answer(self, tables: Tables) -> str:
        if "average_effects" not in tables:
            return ""
        effects = tables["average_effects"]
        clearest = effects.loc[
            (effects["mean"] / effects["sd"]).abs().sort_values(ascending=False).index[:MOST_IN_ANSWER]
        ]
        each = [
            f"{row['covariate']} ({row['contrast']}) on {row['response']}, {estimate(row)}"
            for row in clearest.to_dict("records")
        ]
        return f"The clearest average effects on an expected response, with levels numbered from 1: {'; '.join(each)}."

    def describe(self) -> Description:
        return describe(self.problem)

    def tables(self, interval: float) -> NamedTables:
        problem, patterns = self.problem, representative_rows(self.problem.data.covariates)
        ordinal = {column.name: len(column.labels) for column in problem.columns if column.is_ordinal}
        yield "coefficients", self.coefficients(interval)
        if ordinal and not problem.model.weights:
            yield "unit_variance_coefficients", self.unit_variance_coefficients(interval)
        if len(patterns.columns):
            yield "average_effects", self.average_effects(interval)
        yield "expected_responses", self.expected_responses(interval=interval)
        if ordinal:
            shown = list(ordinal)[: None if math.prod(ordinal.values()) <= CELLS_IN_REPORT else 2]
            yield "cell_probabilities", self.cell_probabilities(outcomes=shown, interval=interval)
            yield "observed_and_fitted", self.observed_and_fitted(interval)
        if len(problem.columns) > 1:
            yield "correlations", self.correlations(interval=interval)
        yield "latent_density", self.latent_density(patterns.head(DENSITY_PATTERNS), interval=interval)
        if problem.model.weights:
            # These depend on the labels, so they have a warning of their own and no part in the verdict.
            yield "components", self.components(interval).rename(columns={"rhat": "component_rhat"})
            if len(problem.columns) > 1:
                yield (
                    "component_correlations",
                    self.component_correlations(interval).rename(columns={"rhat": "component_rhat"}),
                )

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

        latent, columns = self._latent(slice(None)), self.problem.columns
        cutoffs = {columns[j].name: columns[j].to_exact(e[:, 1:-1].mean(0).numpy()) for j, e in latent.edges.items()}
        return Figures(cutoffs, interval).charts(tables)


def _distinct_rows(data: Observations) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """Their terms, their places, and which of them each row is."""
    outcomes, terms = data.outcomes, data.matrix(data.covariates)
    whole = np.hstack([terms, np.nan_to_num(outcomes.recorded, nan=np.inf), outcomes.censoring])
    _, distinct, inverse = np.unique(whole, axis=0, return_index=True, return_inverse=True)
    return torch.from_numpy(terms[distinct]), distinct, inverse.ravel()


def _mean_difference(before: Tensor, after: Tensor, outcome: int, weights: Tensor, latent: Latent) -> Tensor:
    return (latent.expected(after, outcome) - latent.expected(before, outcome)) @ weights


def _mean_slope(before: Tensor, after: Tensor, outcome: int, weights: Tensor, latent: Latent) -> Tensor:
    """As `_mean_difference`, for terms that hardly differ."""
    return latent.slopes((before + after) / 2, after - before, outcome) @ weights


def _box_cost(intervals: int) -> int:
    """In cells."""
    return 2 if intervals < 2 else 15 if intervals == 2 else 60 * intervals

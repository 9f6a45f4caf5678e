"""The fit of any regression whose response, given a draw and its covariates, is a mixture of normals."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import SPAN, Column, Floats
from torchbnp.data.structures.covariates import read_covariates_like
from torchbnp.data.structures.regression import RegressionData
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.distributions.responses import NormalResponses, Responses
from torchbnp.modelling.regressor import AnyGroups, Groups, Kind, Regressor
from torchbnp.modelling.response_fit import ResponseFit
from torchbnp.modelling.table_making import NamedMakers, for_each
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.mixture_curves import checked_probabilities
from torchbnp.posterior.pointwise import row_blocks
from torchbnp.posterior.predictive import pooled, predictive_table
from torchbnp.reporting.results import Tables
from torchbnp.reporting.words import estimate, number

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

At = Mapping[str, Any] | None

CURVE_DRAWS, PREDICTIVE_DRAWS = 1000, 500
CURVE_POINTS, SURFACE_POINTS, DENSITY_POINTS = 30, 20, 100
QUANTILES = (0.1, 0.5, 0.9)


class RegressionMixtureFit(ResponseFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    Along one covariate, the others are held at their medians or commonest levels, unless `at` gives them values.
    A model's author defines `response_mixtures`, and all these methods follow from it.

    >>> frame = torchbnp.example_data("engel")
    >>> model = torchbnp.DensityRegression(response="food", formula="income")
    >>> fit = model.fit(frame)
    """

    def conditional_quantiles(
        self, covariate: str, probabilities: Sequence[float] = QUANTILES, *, at: At = None, values: Any = None,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """The response's quantiles along a covariate.

        covariate: the column along which to go.
        probabilities: of the quantiles.
        at: values at which to hold other columns.
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `covariate`, `value`, `probability`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.conditional_quantiles("income")
        """
        labels, rows = self._along(covariate, at, values, CURVE_POINTS)
        levels = checked_probabilities(probabilities)
        labels = labels.merge(pd.DataFrame({"probability": levels.numpy()}), "cross")
        low, high = self._column.extent(self.problem.whole.response.recorded[:, 0])
        centre = (low + high) / 2
        scale = (high - low) / SPAN

        def quantiles(mixture: GaussianMixture) -> Tensor:
            standard = mixture.rescaled(-centre / scale, levels.new_tensor([1 / scale]))
            return centre + scale * standard.quantiles(levels)

        return self._bands(quantiles, rows, labels, interval)

    def conditional_density(self, covariate: str, *, at: At = None, interval: float = 0.9) -> pd.DataFrame:
        """The response's density over a grid of a covariate.

        covariate: the column along which to go.
        at: values at which to hold other columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `covariate`, `covariate_value`, `value`, `mean`, `lower`, `upper` and
        diagnostics.

        >>> fit.conditional_density("income")
        """
        labels, rows = self._along(covariate, at, None, SURFACE_POINTS)
        return self._densities(
            rows, labels.rename(columns={"value": "covariate_value"}), self._grid(2 * SURFACE_POINTS), interval
        )

    def density(self, data: pd.DataFrame, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """The response's density for each new row.

        data: new rows, with the fitted columns.
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `value`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.density(frame.head(3))
        """
        table = Table.of(data)
        grid = self._grid(DENSITY_POINTS) if values is None else np.array(values, float).ravel()
        if not len(grid) or not np.isfinite(grid).all():
            raise InputError("'values' should be one or more finite numbers")
        return self._densities(
            self._read(table), pd.DataFrame({"row": table.row_labels.to_flat_index()}), grid, interval
        )

    def predict(
        self, data: pd.DataFrame, *, kind: Kind | None = None, groups: Groups | None = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """The predictive mean, median and interval of each new row's response.

        data: new rows, with the fitted columns.
        kind: "mean" or "response" gives that as every model does, with diagnostics in place of the median.
        groups: has no effect, since this model has none.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `mean`, `lower`, `upper` and `median`.

        >>> fit.predict(frame.head(3))
        """
        if kind:
            return self._predict(data, kind, groups, interval)
        table, kept = Table.of(data), self.draws.thinned(PREDICTIVE_DRAWS)
        rows, weights = self._read(table), self.draws.weights(kept)
        blocks = row_blocks(len(rows), 20 * self._components * len(weights))
        found = pd.concat(
            [predictive_table(self.response_mixtures(rows.iloc[block], kept), weights, interval) for block in blocks]
        )
        found.insert(0, "row", table.row_labels.to_flat_index())
        return aligned_with(found, table.row_labels)

    def predictive_distribution(self, data: pd.DataFrame, *, groups: Groups | None = None) -> Distribution:
        """The posterior predictive distribution of the response, as a Pyro mixture for each new row.

        data: new rows, with the fitted columns.
        groups: "fitted", "new" or "none" gives a mixture of numbers, as the other models do, and not of vectors.

        Returns the distribution.

        >>> fit.predictive_distribution(frame.head(3))
        """
        if groups:
            return super().predictive_distribution(data, groups=groups)
        kept = self.draws.thinned(PREDICTIVE_DRAWS)
        return pooled(self.response_mixtures(self._read(Table.of(data)), kept), self.draws.weights(kept))

    def _read(self, table: Table) -> pd.DataFrame:
        return read_covariates_like(table, self.problem.whole.frame)

    @abstractmethod
    def response_mixtures(self, covariates: pd.DataFrame, kept: slice) -> GaussianMixture:
        """The response's distribution at some rows, in the user's units, with the batch (chain, draw, row)."""

    @cached_property
    def _regressors(self) -> list[Regressor]:
        return [_MixtureRegressor(self)]

    @property
    def _column(self) -> Column:
        return self.problem.records.columns[0]

    @cached_property
    def _components(self) -> int:
        return self.response_mixtures(self.problem.data.frame.iloc[:1], slice(1)).log_weights.shape[-1]

    def _bands(
        self, summary: Callable[[GaussianMixture], Tensor], rows: pd.DataFrame, labels: pd.DataFrame, interval: float
    ) -> pd.DataFrame:
        kept, points = self.draws.thinned(CURVE_DRAWS), len(labels) // len(rows)
        blocks = row_blocks(len(rows), 4 * self._components * CURVE_DRAWS)
        parts = [self.response_mixtures(rows.iloc[block], kept).in_chunks(summary, points) for block in blocks]
        return self.draws.bands(torch.cat(parts, 2), labels, interval, kept)

    def _densities(self, rows: pd.DataFrame, labels: pd.DataFrame, grid: np.ndarray, interval: float) -> pd.DataFrame:
        def densities(mixture: GaussianMixture) -> Tensor:
            spreads = mixture.covariances[..., 0].sqrt()
            squares = ((torch.tensor(grid) - mixture.means) / spreads).square_().clamp_(max=1000)
            return (
                (mixture.log_weights - LOG_ROOT_TWO_PI).exp()[..., None, :] / spreads.mT @ squares.mul_(-0.5).exp_()
            )[..., 0, :]

        return self._bands(densities, rows, labels.merge(pd.DataFrame({"value": grid}), "cross"), interval)

    def _grid(self, points: int) -> np.ndarray:
        low, high = self._column.grid(self.problem.records.recorded[:, 0], 2)
        return low + (high - low) * np.linspace(-0.1, 1.1, points)

    def _along(self, covariate: str, at: At, values: Any, points: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        along, rows = self._regressors[0].along(covariate, at, values, points)
        return pd.DataFrame({"variable": self._column.name, "covariate": covariate, "value": np.asarray(along)}), rows

    def row_log_likelihoods(self, rows: RegressionData, kept: slice) -> Tensor:
        bounds = (torch.from_numpy(self._column.to_exact(bound[:, 0])) for bound in rows.response.intervals())
        return self._regressors[0].responses(rows.frame, "none", kept).log_likelihood(*bounds)

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        return self.response_mixtures(self.problem.data.frame, kept).sample(1, rng)[..., 0].numpy()

    def answer(self, tables: Tables) -> str:
        spans = []
        for name, rows in tables["conditional_mean"].groupby("covariate", sort=False):
            ends = [
                f"{estimate(row)} at {name} {number(row['value'])}" for row in rows.iloc[[0, -1]].to_dict("records")
            ]
            spans.append(f"from {ends[0]} to {ends[1]}")
        return f"The mean of {self._column.name} goes {'; '.join(spans[:3])}."

    def _table_makers(self, interval: float) -> NamedMakers:
        for name in ("conditional_mean", "conditional_quantiles", "conditional_density"):
            yield name, for_each(getattr(self, name), self.problem.data.frame, interval=interval)

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.plots.regressions import Figures

        data = self.problem.data
        return Figures(data.frame, self._column.name, data.response.recorded[:, 0]).charts(tables, interval)


class _MixtureRegressor(Regressor):
    most_draws = CURVE_DRAWS

    def __init__(self, fit: RegressionMixtureFit) -> None:
        frame = fit.problem.data.frame
        super().__init__(fit._column, frame, list(frame), fit.draws)
        self.cells_per_row = 4 * fit._components
        self._mixtures = fit.response_mixtures

    def responses(self, rows: pd.DataFrame, groups: AnyGroups, kept: slice, rng: Generator | None = None) -> Responses:
        mixture = self._mixtures(rows, kept)
        return NormalResponses(None, mixture.log_weights, mixture.means[..., 0], mixture.covariances[..., 0, 0].sqrt())

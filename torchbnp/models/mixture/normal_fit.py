"""What users ask of a fitted mixture of normals: densities, and the regressions that they imply."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.modelling.fit import NamedTables
from torchbnp.models.mixture.fit import MixtureFit
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.curve_tables import CURVE_POINTS, SURFACE_POINTS, Values
from torchbnp.posterior.intervals import level_log_likelihoods, row_log_likelihoods
from torchbnp.posterior.mixture import BISECTIONS, GaussianMixture
from torchbnp.posterior.mixture_curves import FINE_POINTS, MixtureCurves
from torchbnp.posterior.pointwise import row_blocks
from torchbnp.reporting.results import Tables

At = Mapping[str, float] | None

QUANTILES, CONDITIONAL_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95), (0.1, 0.5, 0.9)
BINS, BIN_DRAWS = 256, 200
UNFUSED = 6  # the cost of a point in plain PyTorch, against the fused density kernel
SURFACE_COST, PREVIEW_COST = 20 * SURFACE_POINTS**2, 1e9  # a surface's diagnostics cost more than its values


class NormalMixtureFit(MixtureFit):
    """Tables have the posterior `mean` and the central `interval` from `lower` to `upper`, followed by diagnostics.

    `values` replaces the default grid. `at` conditions on numeric columns, as in at={"depth": 12}; the columns that
    a call does not mention are integrated out. Ages and rounded covariates are taken at their recorded values, unless
    `exact` asks for the continuous curve; `values` and `at` are always exact.

    >>> frame = torchbnp.example_data("rockfish").head(300)  # simulated
    >>> columns = {"age": "years", "length": "continuous", "maturity": "ordinal"}
    >>> fit = torchbnp.Mixture(columns=columns, response="maturity").fit(frame)
    """

    _unreported: ClassVar[tuple[str, ...]] = ()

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
        return self._predict(rows, rows.index_of(name), as_frame(data).index, interval)

    def _predict(self, rows: Records, target: int, index: pd.Index, interval: float) -> pd.DataFrame:
        outcome = rows.columns[target]
        if outcome.is_ordinal:
            kept = self._affordable(UNFUSED * self._likelihood_cost(rows))
            probabilities = self._between(rows, target, torch.from_numpy(outcome.edges), kept)
            axes = {"row": index.to_flat_index(), "level": outcome.labels}
            return band_table(probabilities, axes, interval, self.draws.weighting(kept))
        ends = outcome.to_standard(outcome.grid(self.problem.records.recorded[:, target], 2))
        knots, kept = ends[0] + np.ptp(ends) * np.linspace(-0.25, 1.25, BINS + 1), self.draws.thinned(BIN_DRAWS)
        edges, weights = torch.tensor([-np.inf, *knots[1:-1], np.inf]), self.draws.weights(kept)
        blocks = row_blocks(len(rows), 4 * BINS * len(weights))
        parts = [
            weights @ self._between(rows.select(block), target, edges, kept).flatten(2).flatten(0, 1)
            for block in blocks
        ]
        shares = torch.cat(parts).reshape(len(rows), BINS).numpy()
        levels = [(1 - interval) / 2, (1 + interval) / 2, 0.5]
        quantiles = outcome.to_exact(np.array([np.interp(levels, [0, *each.cumsum()], knots) for each in shares]))
        table = pd.DataFrame(
            {"row": index.to_flat_index(), "mean": shares @ outcome.to_exact((knots[1:] + knots[:-1]) / 2)}
        )
        return aligned_with(table.assign(lower=quantiles[:, 0], upper=quantiles[:, 1], median=quantiles[:, 2]), index)

    def _between(self, rows: Records, target: int, edges: Tensor, kept: slice) -> Tensor:
        """The probabilities of a normal column's intervals, given the others: (chain, draw, row, interval)."""
        others = [j for j in self.problem.normal_places if j != target]
        lower, upper = (torch.from_numpy(bound[:, others]) for bound in rows.intervals())
        mixture, offsets = self._for_rows(rows, kept)
        return level_log_likelihoods(mixture.marginal([*others, target]), lower, upper, edges, offsets).softmax(-1)

    def _for_rows(self, rows: Records, kept: slice) -> tuple[GaussianMixture, Tensor | None]:
        """The mixture, and whatever each row adds to its log weights."""
        return self._mixture(kept), None

    def _response(self, name: str | None) -> str:
        if not (name := name or self.problem.model.response):
            raise InputError("name the ordinal column with 'response'")
        return name

    def _mixture(self, kept: slice) -> GaussianMixture:
        return GaussianMixture(*(self.draws.tensor(name, kept) for name in ("log_weights", "means", "covariances")))

    def _curves(self, interval: float, cost: float, exact: bool = False) -> MixtureCurves:
        kept = self._affordable(max(cost, 1))
        one_group = self._mixture(kept).map(lambda draws: draws[:, :, None])
        return MixtureCurves(one_group, self.problem.records, interval, self.draws.weighting(kept), exact)

    def _likelihood_cost(self, rows: Records) -> float:
        lower, upper = rows.intervals()
        intervals = ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).sum(1)
        return float(np.array([len(rows.columns), 40, 400])[intervals.clip(max=2)].sum())

    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        standard = row_log_likelihoods(self._mixture(kept), *map(torch.from_numpy, rows.intervals()))
        return standard + torch.from_numpy(rows.log_stretch())

    def _by_component(self, kept: slice, rows: Records) -> Tensor:
        atoms = self._mixture(kept).map(lambda draws: draws.flatten(0, 1)[:, :, None])
        alone = GaussianMixture(torch.zeros_like(atoms.log_weights), atoms.means, atoms.covariances)
        return row_log_likelihoods(alone, *map(torch.from_numpy, rows.intervals()))

    def _simulate(self, atoms: Tensor, rng: Generator) -> Floats:
        chosen = self._mixture(slice(None)).map(lambda draws: draws.flatten(0, 2)[atoms, None])
        standard = chosen.sample(1, rng)[:, 0].numpy()
        columns = self.problem.records.columns[: standard.shape[1]]
        return np.stack([column.to_recorded(values) for column, values in zip(columns, standard.T, strict=True)], 1)

    def _atom_distribution(self, kept: slice, used: Tensor) -> dist.MultivariateNormal:
        records = self.problem.records
        order = [records.index_of(name) for name in self.problem.model.columns]
        atoms = self._mixture(kept).map(lambda draws: draws.flatten(0, 2)[used]).marginal(order)
        centre, scale = atoms.means.new_tensor([[records.columns[j].centre, records.columns[j].scale] for j in order]).T
        factor = scale[:, None] * torch.linalg.cholesky(atoms.covariances)
        return dist.MultivariateNormal(centre + scale * atoms.means, scale_tril=factor)

    def _curve_tables(self, interval: float) -> NamedTables:
        columns, response = self.problem.records.columns, self.problem.model.response or ""
        numeric = [column.name for column in columns if column.is_numeric]
        ordinal = [column.name for column in columns if column.is_ordinal]
        covariates = [name for name in numeric + ordinal if name != response]
        regressors = [(response, name) for name in covariates if name in numeric and response in numeric]
        calls: dict[str, Sequence[tuple[str, ...]]] = {
            "density": [(name,) for name in numeric],
            "cdf": [(name,) for name in numeric],
            "quantiles": [(name,) for name in numeric],
            "joint_density": [tuple(numeric[:2])] if len(numeric) > 1 else [],
            "level_shares": [(c.name,) for c in columns if c.labels and c.name != self.model.group],
            "ordinal_probabilities": [(name,) for name in covariates if response in ordinal],
            **dict.fromkeys(("conditional_mean", "conditional_quantiles", "conditional_density"), regressors),
        }
        for name, arguments in calls.items():
            if arguments and name not in self._unreported:
                tables = [getattr(self, name)(*each, interval=interval) for each in arguments]
                yield name, pd.concat(tables, ignore_index=True)

    def preview(self, interval: float) -> Tables:
        first = self.problem.records.columns[0]
        if not first.is_numeric:
            return super().preview(interval)
        return {"density": self._curves(interval, PREVIEW_COST).density(first.name, None, None)}

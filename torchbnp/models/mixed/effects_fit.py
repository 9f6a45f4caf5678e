"""What every fitted mixed model offers."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Generator

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.modelling.prior_check import CoefficientPrior
from torchbnp.modelling.regressor import Groups, Kind
from torchbnp.modelling.response_fit import ResponseFit
from torchbnp.modelling.table_making import NamedTables
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, ZeroMeanFit, shape_exhibit
from torchbnp.models.mixed.methods import describe
from torchbnp.models.mixed.problem import FixedEffectsProblem
from torchbnp.models.mixed.settings import COEFFICIENT_SD, ORDINAL_COEFFICIENT_SD
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import row_blocks
from torchbnp.reporting.effects import effects_in_words
from torchbnp.reporting.results import Exhibit, Results, Tables
from torchbnp.reporting.words import Description, mean_of

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart


MOST_PRINTED, MOST_CURVES = 6, 12
MOST_JUDGED, JUDGED_SAMPLE = 2000, 500  # rows


class EffectsFit(ResponseFit, ZeroMeanFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    `criteria` leaves out one row at a time, and keeps its groups' other rows.

    >>> frame = torchbnp.example_data("random_effects")  # simulated
    >>> columns = {"response": "equal", "subject": "subject", "fixed": "time", "random": "time"}
    >>> model = torchbnp.LinearMixedModel(**columns, effects="mean_constrained")
    >>> fit = model.fit(frame)
    """

    problem: FixedEffectsProblem

    def fixed_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """The coefficients of the fixed terms.

        interval: the probability between `lower` and `upper`.

        Returns a table of `term`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.fixed_effects()
        """
        labels = pd.DataFrame({"term": self.problem.fixed.terms})
        table = self.draws.bands(self.problem.to_user(self.draws.tensor("coefficients")), labels, interval)
        return table[list(dict.fromkeys(["term", "mean", "sd", *table]))]

    def variance_components(self, interval: float = 0.9) -> pd.DataFrame:
        """The standard deviations of the errors and the random effects, and the latter's correlations.

        interval: the probability between `lower` and `upper`.

        Returns a table of `parameter`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.variance_components()
        """
        table = self.estimates(interval)
        return table[table["parameter"].str.match("residual_sd|effect_|series_|smooth_|size")].reset_index(drop=True)

    def density(self, variable: str | None = None, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of one random term's effects, or of the `error`. By default of all.

        variable: a random term, or "error".
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `value`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.density()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        if not (marginals := self._marginals(kept)):
            raise InputError("the model has no random effects and no errors, so it has no density of them")
        return self._densities(marginals, variable, values, interval, kept)

    def shapes(self, interval: float = 0.9) -> pd.DataFrame:
        """The skewness and excess kurtosis of each mixture of effects or errors, and how probably each is positive.

        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `measure`, `mean`, `lower`, `upper`, `probability_positive` and diagnostics.

        >>> fit.shapes()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        if not (mixtures := self._mixtures(kept)):
            raise InputError("the effects and the errors are all gaussian, so they have no skew and no heavy tails")
        return self._shapes(mixtures, interval, kept)

    def predict(
        self, data: pd.DataFrame, *, kind: Kind | None = None, groups: Groups | None = None, errors: bool = True,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """Predictions for new rows. Without a `kind`, new uncensored measurements, or each level's probability.

        data: new rows, with the fitted columns.
        kind: the response's "mean"; a new "response"; the linear predictor, or "link"; or each level's "probability".
        groups: "fitted" takes each row's own effects, and draws those of a group that is missing or was not fitted.
            "new" draws them for every row, and "none" leaves them out.
        errors: False is the same as kind="mean", for a numeric response.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `new_subject`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        usual: Kind = "probability" if self.problem.column.labels else "response" if errors else "mean"
        return self._predict(data, kind or usual, groups, interval)

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        """The fitted groups, with new errors, before any censoring."""
        regressor = self._regressor(None)
        blocks = row_blocks(len(regressor.fitted), regressor.cells_per_row * len(self.draws.weights(kept)))
        parts = [regressor.responses(regressor.fitted.iloc[block], "fitted", kept).sample(rng) for block in blocks]
        return torch.cat(parts, 2)[..., None].numpy()

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        if results.tables.pop("fitted_sample", None) is not None:
            results.tables["fitted"] = self._fitted(np.arange(len(self.problem.records)), interval)
        return results

    def _judged_fitted(self, interval: float) -> tuple[str, pd.DataFrame]:
        """Of many rows a fixed sample is judged, and only a report makes the whole table."""
        rows = len(self.problem.records)
        if rows <= MOST_JUDGED:
            return "fitted", self._fitted(np.arange(rows), interval)
        return "fitted_sample", self._fitted(np.linspace(0, rows - 1, JUDGED_SAMPLE).astype(int), interval)

    def _fitted(self, rows: np.ndarray, interval: float) -> pd.DataFrame:
        """Some fitted rows' means, beside their values."""
        regressor, records = self._regressor(None), self.problem.records
        kept, tables = self.draws.thinned(DENSITY_DRAWS), []
        for part in row_blocks(len(rows), regressor.cells_per_row * len(self.draws.weights(kept))):
            block = rows[part]
            means = regressor.responses(regressor.fitted.iloc[block], "fitted", kept).recorded_mean()
            tables.append(self.draws.bands(means, {"row": records.position[block]}, interval, kept))
        return pd.concat(tables, ignore_index=True).assign(observed=records.recorded[rows, 0])

    def _covariate_tables(self, interval: float) -> NamedTables:
        if covariates := self._regressor(None).covariates:
            yield "average_effects", self.average_effects(interval)
            curves = [self.conditional_mean(name, interval=interval) for name in covariates[:MOST_CURVES]]
            yield "conditional_mean", pd.concat(curves, ignore_index=True)

    def _observed_means(self) -> Floats:
        """The data, on the scale of `conditional_mean`."""
        return self.problem.records.recorded[:, 0] + (len(self.problem.column.labels) > 2)

    @abstractmethod
    def _marginals(self, kept: slice) -> dict[str, GaussianMixture]:
        """Of each random term's effects, and of the errors."""

    def _mixtures(self, kept: slice) -> dict[str, GaussianMixture]:
        return {name: each for name, each in self._marginals(kept).items() if each.log_weights.shape[2] > 1}

    def _default_prior(self) -> CoefficientPrior | None:
        model, design = self.problem.model, self.problem.fixed
        if model.coefficient_sd != (ORDINAL_COEFFICIENT_SD if model._is_ordinal else COEFFICIENT_SD):
            return None
        to_user, names = design.slopes()
        coefficients, sd = self.draws.tensor("coefficients"), model.coefficient_sd
        return CoefficientPrior(coefficients, 0.0, sd, torch.from_numpy(to_user), names, "model.coefficient_sd")

    def answer(self, tables: Tables) -> str:
        return effects_in_words(tables, self._regressor(None).column, self._curved())

    def _curved(self) -> list[str]:
        """The covariates whose effect is not a straight line, and so is told by its curve."""
        design, regressor = self.problem.fixed, self._regressor(None)
        powers = [each for each in design.parsed.expressions.values() if each.degree > 1]
        return [name for each in powers for name in each.columns if not regressor.is_discrete(name)]

    def describe(self) -> Description:
        return describe(self.problem)

    def exhibits(self, tables: Tables, metrics: Mapping[str, float], interval: float) -> Iterator[Exhibit]:
        if "shapes" in tables:
            yield shape_exhibit(tables["shapes"])
        if "components" in tables:
            table = tables["components"].assign(
                cell=lambda rows: rows["mean"].map("{:.3g}".format) + rows["sd"].map(" ({:.2g})".format)
            )
            table = table.assign(parameter=table["factor"] + ", " + table["parameter"]) if "factor" in table else table
            wide = table.pivot_table("cell", "parameter", "component", "first", fill_value="", sort=False)
            caption = "Posterior means, with sds. In each draw the components are numbered by decreasing weight."
            yield Exhibit("density", "Components of the effects", caption, wide.iloc[:, :MOST_PRINTED].reset_index())

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixed.figures import charts, coefficient_chart
        from torchbnp.plots.regressions import Figures

        regressor = self._regressor(None)
        frame = regressor.fitted[regressor.covariates]
        yield from Figures(frame, mean_of(regressor.column), self._observed_means()).charts(tables, interval)
        yield from charts(tables, interval)
        if "fixed_effects" in tables:
            draws = self.problem.to_user(self.draws.tensor("coefficients")).flatten(0, 1).numpy()
            yield coefficient_chart(pd.DataFrame(draws, columns=self.problem.fixed.terms), self.draws.weights().numpy())

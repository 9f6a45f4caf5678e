"""The results that every model of a response offers, under the same names."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch.distributions import Distribution

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.structures.row_labels import labels_at
from torchbnp.modelling import effect_tables, response_tables
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.regressor import Groups, Kind, Regressor

At = Mapping[str, Any] | None

CDF_POINTS = 41


class ResponseFit(Fit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    The mean of a binary response is the probability of its second level. Any more levels are numbered from 1.

    Where rows have random effects, `groups` says which: "fitted", each row's own, or a new group's if it has none;
    "new", those of a group that was not seen; or "none", which leaves them out.

    >>> frame = torchbnp.example_data("visits")  # simulated
    >>> formula = "visits ~ s(age) + treatment + offset(log(years)) + (1 | clinic)"
    >>> fit = torchbnp.Regression(formula=formula, family="poisson").fit(frame)
    """

    def average_effects(self, interval: float = 0.9, *, groups: Groups | None = None) -> pd.DataFrame:
        """The change in the response's mean with each covariate, averaged over the fitted rows.

        These are causal only if nothing left out of the model affects both the covariate and the response.

        interval: the probability between `lower` and `upper`.
        groups: by default the band is for the population of groups. "fitted" gives it for these groups alone.

        Returns a table of `response`, `covariate`, `mean`, `lower`, `upper`, `contrast` and diagnostics.

        >>> fit.average_effects()
        """
        return self._for_each(None, lambda each: effect_tables.average_effects(each, groups or "centred", interval))

    def contrasts(
        self, covariate: str, levels: Sequence[Any] | None = None, *, reference: Any = None, at: At = None,
        kind: str = "mean", groups: Groups | None = None, response: str | None = None, interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """Each `level` less its `reference`, with every fitted row given first the one and then the other.

        covariate: a covariate or a grouping column.
        levels: those to compare, which for a number are any values. By default all.
        reference: set every level against this one. By default all pairs are given, if there are at most 12 levels.
        at: values to give other columns in every row.
        kind: the difference of the "mean" or of the "link"; or the "ratio" of the odds or rates, or else of the means.
        groups: as in `average_effects`.
        response: one of several. By default all.
        interval: the probability between `lower` and `upper`.

        Returns a table of `response`, `covariate`, `level`, `reference`, `mean`, `lower`, `upper`, `probability_above`,
        `measure` and diagnostics.

        >>> fit.contrasts("treatment")
        """
        given = covariate, levels, reference, at, kind, groups or "centred", interval
        return self._for_each(response, lambda each: effect_tables.contrasts(each, *given))

    def conditional_mean(
        self, covariate: str, *, at: At = None, values: Any = None, kind: str = "mean", groups: Groups | None = None,
        response: str | None = None, interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """The response's mean along a covariate. The others are at their medians or commonest levels.

        covariate: the column along which to go.
        at: values at which to hold other columns.
        values: replaces the default grid.
        kind: "mean", or "link" for the linear predictor.
        groups: whose random effects the rows have. By default only those of groups that are named.
        response: one of several. By default all.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `covariate`, `value`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.conditional_mean("age")
        """
        given = covariate, at, values, kind, groups, interval
        return self._for_each(response, lambda each: response_tables.conditional_mean(each, *given))

    def cdf(
        self, data: Any = None, values: Any = None, *, groups: Groups | None = None, response: str | None = None,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """The probability that a numeric response is at most each value.

        data: new rows. By default the fitted rows' patterns, or a few that stand for them.
        values: replaces the default grid.
        groups: whose random effects the rows have. By default "fitted" for new rows, and otherwise "none".
        response: one of several.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `pattern`, `value`, `mean`, `lower`, `upper`, `negligible` and diagnostics.

        >>> fit.cdf(frame.head(3), [0, 5])
        """
        regressor = self._regressor(response)
        return response_tables.cdf(regressor, data, self._values(regressor, values), groups, False, interval)

    def survival(
        self, data: Any = None, values: Any = None, *, groups: Groups | None = None, response: str | None = None,
        interval: float = 0.9,
    ) -> pd.DataFrame:  # fmt: skip
        """The probability that a numeric response is above each value.

        data: new rows. By default the fitted rows' patterns, or a few that stand for them.
        values: replaces the default grid.
        groups: whose random effects the rows have. By default "fitted" for new rows, and otherwise "none".
        response: one of several.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `pattern`, `value`, `mean`, `lower`, `upper`, `negligible` and diagnostics.

        >>> fit.survival(frame.head(3), [0, 5])
        """
        regressor = self._regressor(response)
        return response_tables.cdf(regressor, data, self._values(regressor, values), groups, True, interval)

    def sample_predictive(
        self, data: Any = None, count: int = 100, *, groups: Groups = "fitted", response: str | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:  # fmt: skip
        """Data sets simulated from the fit, with no censoring. Rows of one new group share its effects.

        data: new rows. By default the fitted ones.
        count: the number of data sets.
        groups: whose random effects the rows have.
        response: one of several.
        seed: of the simulation.

        Returns the response and a column `simulated`, indexed by `draw` and by the data's `row`.

        >>> fit.sample_predictive(frame.head(3))
        """
        values = response_tables.sample_predictive(self._regressor(response), data, count, groups, seed)
        problem = self.problem
        rows = labels_at(problem.source.index, problem.records.position) if data is None else as_frame(data).index
        index = pd.MultiIndex.from_product([range(count), rows.to_flat_index()], names=["draw", "row"])
        frame = values.to_frame().set_axis(index)
        return frame if "simulated" in frame else frame.assign(simulated=True)

    def predictive_distribution(self, data: Any, *, groups: Groups = "fitted") -> Distribution:
        """The posterior predictive distribution of each new row's response, as Pyro's. Levels are numbered from 0.

        data: new rows, with the fitted columns.
        groups: whose random effects the rows have.

        Returns the distribution.

        >>> fit.predictive_distribution(frame.head(3))
        """
        return response_tables.predictive_distribution(self._regressor(None), data, groups)

    @property
    @abstractmethod
    def _regressors(self) -> list[Regressor]:
        """One for each response."""

    def _predict(self, data: Any, kind: Kind | None, groups: Groups | None, interval: float) -> pd.DataFrame:
        """What every `predict` gives once it is told its `kind` or its `groups`."""
        regressors = self._regressors
        if kind == "probability" and any(each.column.labels for each in regressors):
            regressors = [each for each in regressors if each.column.labels]
        tables = [
            response_tables.predict(each, data, kind or "mean", groups or "fitted", interval) for each in regressors
        ]
        if len(self._regressors) == 1:
            return tables[0]
        for table, regressor in zip(tables, regressors, strict=True):
            table.insert(1, "response", regressor.column.name)
        return pd.concat(tables, ignore_index=True)

    def _regressor(self, response: str | None) -> Regressor:
        named = {each.column.name: each for each in self._regressors}
        if response is None and len(named) > 1:
            raise InputError(f"say which response: {', '.join(named)}")
        if response is not None and response not in named:
            raise InputError(f"'{response}' is not a response of this model; {suggestion(response, named)}")
        return self._regressors[0] if response is None else named[response]

    def _for_each(self, response: str | None, table_of: Callable[[Regressor], pd.DataFrame]) -> pd.DataFrame:
        regressors = self._regressors if response is None else [self._regressor(response)]
        return pd.concat(map(table_of, regressors), ignore_index=True)

    def _values(self, regressor: Regressor, values: Any) -> np.ndarray:
        """By default, over the range of the data."""
        if values is not None:
            return np.array(values, float).ravel()
        records = self.problem.records
        recorded = records.recorded[:, records.index_of(regressor.column.name)]
        grid = np.linspace(np.nanmin(recorded), np.nanmax(recorded), CDF_POINTS)
        return np.unique(grid.round()) if regressor.column.is_whole else grid

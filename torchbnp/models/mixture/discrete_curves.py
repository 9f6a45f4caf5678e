"""Curves of a mixture that has count or nominal columns, which within a component are independent of all others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.base.named import Named
from torchbnp.components.discrete import DiscreteColumns
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.records import Records
from torchbnp.ops.primitives.normal.reference import normal_masses
from torchbnp.posterior.curve_tables import CURVE_POINTS, Values
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.mixture_curves import MixtureCurves

MOST_COUNTS = 60

ByComponent = Callable[[GaussianMixture], Tensor]  # gives (chain, draw, component, point)


@dataclass(frozen=True)
class DiscreteDraws:
    """Results are (chain, draw, component, ...)."""

    records: Records  # of the discrete columns alone
    layout: DiscreteColumns
    atoms: Named  # log r has a component axis of length one

    def has(self, name: str | None) -> bool:
        return any(column.name == name for column in self.records.columns)

    def log_likelihoods(self, recorded: Floats) -> Tensor:
        """recorded: (row, column)."""
        values, log_size = torch.from_numpy(recorded.T[None]).nan_to_num(-1), self.atoms["log_size"]
        constants = self.layout.log_constants(log_size.flatten(0, 2), values).unflatten(0, log_size.shape[:3])
        return self.layout.slopes(self.atoms) @ self.layout.features(values)[0].T + constants

    def probabilities(self, name: str, recorded: Floats) -> Tensor:
        """Of one column's values."""
        rows = np.full((len(recorded), len(self.records.columns)), np.nan)
        rows[:, self.records.index_of(name)] = recorded
        return self.log_likelihoods(rows).exp()

    def summaries(self, name: str) -> Tensor:
        """Each level's probability, or a count's mean."""
        place = self.records.index_of(name)
        if labels := self.records.column(name).labels:
            return self.probabilities(name, np.arange(len(labels), dtype=float))
        return (self.atoms["count_logits"] + self.atoms["log_size"])[..., place, None].exp()

    def grid(self, name: str, values: Values) -> tuple[Any, Floats]:
        """The values as the user knows them, and as they are recorded. By default, over the data."""
        column = self.records.column(name)
        if values is not None:
            recorded = column.read(Table(pd.DataFrame({name: list(values)}), "values"))
            if not len(recorded) or np.isnan(recorded).any():
                raise InputError(f"values of '{name}' should be one or more, with none missing")
            return list(values), recorded
        if column.labels:
            return column.labels, np.arange(len(column.labels), dtype=float)
        largest = np.nanquantile(self.records.recorded[:, self.records.index_of(name)], 0.995, method="higher")
        counts = np.unique(np.linspace(0, max(largest, 1), MOST_COUNTS).round())
        return counts.astype(int), counts


@dataclass(frozen=True)
class DiscreteCurves(MixtureCurves):
    discrete: DiscreteDraws = field(kw_only=True)

    def holding(self, at: Mapping[str, Any] | None, *free: str | None) -> Self:
        """A discrete value only reweighs the components."""
        at, log_weights = dict(at or {}), self.mixture.log_weights
        for name in filter(self.discrete.has, list(at)):
            if name in free:
                raise InputError(f"'{name}' cannot be held fixed by 'at' and vary as well")
            chance = self.discrete.probabilities(name, self.discrete.grid(name, [at.pop(name)])[1])
            log_weights = (log_weights + chance.log().mT).log_softmax(-1)
        return MixtureCurves.holding(replace(self, mixture=replace(self.mixture, log_weights=log_weights)), at, *free)

    def level_shares(self, variable: str) -> pd.DataFrame:
        if not (self.discrete.has(variable) and self.discrete.records.column(variable).labels):
            return super().level_shares(variable)
        return self._probabilities(variable, None, "level")

    def density(self, variable: str, by: str | None, values: Values) -> pd.DataFrame:
        """A count's is the probability of each value."""
        if by and self.discrete.has(by):
            levels = self.discrete.grid(by, None)[0]
            tables = [self.holding({by: level}, variable).density(variable, None, values) for level in levels]
            table = pd.concat(tables, ignore_index=True)
            table.insert(table.columns.get_loc("mean"), "level", np.repeat(levels, len(tables[0])))
            return table
        if not self.discrete.has(variable) or by:
            return super().density(variable, by, values)
        return self._probabilities(variable, values, "value")

    def ordinal_probabilities(self, response: str, covariate: str, values: Values) -> pd.DataFrame:
        if not (self.discrete.has(response) or self.discrete.has(covariate)):
            return super().ordinal_probabilities(response, covariate, values)
        if not self._column(response).labels:
            raise InputError(f"'{response}' has no levels; see conditional_mean")
        return self.regression(response, covariate, values).drop(columns="variable")

    def conditional_mean(self, variable: str, given: str, values: Values) -> pd.DataFrame:
        if not (self.discrete.has(variable) or self.discrete.has(given)):
            return super().conditional_mean(variable, given, values)
        if self._column(variable).labels:
            raise InputError(f"'{variable}' has levels, and so no mean; see ordinal_probabilities")
        return self.regression(variable, given, values)

    def regression(self, response: str, covariate: str, values: Values) -> pd.DataFrame:
        """The response's mean, or its levels' probabilities, along a covariate. One of them must be discrete."""
        if response == covariate:
            raise InputError(f"this needs two different columns, got '{response}' twice")
        (points, log_likelihoods), summaries = self._along(covariate, values), self._summaries(response)

        def averaged(mixture: GaussianMixture) -> Tensor:
            return (mixture.log_weights[..., None] + log_likelihoods(mixture)).softmax(2).mT @ summaries(mixture)

        levels = {"level": labels} if (labels := self._column(response).labels) else {}
        return self._by_group(averaged, {"variable": response, "covariate": covariate, "value": points} | levels)

    def _column(self, name: str) -> Column:
        if self.discrete.has(name):
            return self.discrete.records.column(name)
        return self._find(name, "a column", lambda _: True)[1]

    def _probabilities(self, variable: str, values: Values, axis: str) -> pd.DataFrame:
        shown, recorded = self.discrete.grid(variable, values)
        each, axes = self.discrete.probabilities(variable, recorded), {"variable": variable, axis: shown}
        return self._by_group(lambda mixture: (mixture.log_weights.exp()[..., None, :] @ each)[..., 0, :], axes)

    def _along(self, name: str, values: Values) -> tuple[Any, ByComponent]:
        if self.discrete.has(name):
            shown, recorded = self.discrete.grid(name, values)
            return shown, lambda _: self.discrete.probabilities(name, recorded).log()
        if (column := self._column(name)).is_ordinal:
            return column.labels, lambda mixture: self._summaries(name)(mixture).log()
        index = self.records.index_of(name)
        grid = self._grid(index, values, CURVE_POINTS)

        def log_densities(mixture: GaussianMixture) -> Tensor:
            means, variances = mixture.means[..., index, None], mixture.covariances[..., index, index, None]
            return -((self._standard(index, grid) - means).square() / variances + variances.log()) / 2

        return grid, log_densities

    def _summaries(self, name: str) -> ByComponent:
        if self.discrete.has(name):
            return lambda _: self.discrete.summaries(name)
        column, index = self._column(name), self.records.index_of(name)

        def summaries(mixture: GaussianMixture) -> Tensor:
            means, variances = mixture.means[..., index, None], mixture.covariances[..., index, index, None]
            if column.is_ordinal:
                return normal_masses((torch.from_numpy(column.edges) - means) / variances.sqrt())
            return column.mixture_mean(torch.zeros(1, 1), means[..., None], variances[..., None])

        return summaries

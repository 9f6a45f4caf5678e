"""Reading outcomes and covariates, with one row for each observation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from torchbnp.base.errors import InputError
from torchbnp.data.reading.counts import read_counts
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import SPAN, Column, Floats
from torchbnp.data.structures.covariates import complete_rows, read_covariates, without_unused_levels
from torchbnp.data.structures.design import INTERCEPT, Design
from torchbnp.data.structures.records import Mask, Records, read_records
from torchbnp.data.structures.regression import RegressionData
from torchbnp.data.structures.separation import separating_direction
from torchbnp.models.probit.settings import ProbitSettings


@dataclass(frozen=True)
class Observations:
    outcomes: Records  # a counted row is repeated, with its position
    covariates: pd.DataFrame
    designs: list[Design]  # one for each outcome
    complete_rows: int = 0  # of the table that they were read from, whatever their counts

    def __len__(self) -> int:
        return len(self.outcomes)

    @classmethod
    def of(cls, model: ProbitSettings, outcomes: Records, covariates: pd.DataFrame) -> "Observations":
        designs = {formula: model.design_of(formula, covariates) for formula in dict.fromkeys(model._formulas())}
        for formula, design in designs.items():
            if INTERCEPT not in design.terms:
                raise InputError(f"the formula '{formula}' needs its intercept, since the outer cut-offs are fixed")
        return cls(outcomes, covariates, [designs[formula] for formula in model._formulas()])

    def to_groups(self) -> dict[str, xr.Dataset]:
        return RegressionData(self.outcomes, self.covariates).to_groups()

    @classmethod
    def from_groups(cls, groups: Mapping[str, xr.Dataset], settings: ProbitSettings) -> "Observations":
        stored = RegressionData.from_groups(groups, settings)
        return cls.of(settings, stored.response, stored.frame)

    @property
    def response(self) -> Records:
        return self.outcomes

    @property
    def terms(self) -> list[str]:
        """Those of all outcomes, each once."""
        return list(dict.fromkeys(term for design in self.designs for term in _standard_terms(design)))

    def places(self, design: Design) -> list[int]:
        """Of one outcome's terms among `terms`."""
        return list(map(self.terms.index, _standard_terms(design)))

    def matrix(self, covariates: pd.DataFrame) -> Floats:
        """(row, term)."""
        matrix = np.empty((len(covariates), len(self.terms)))
        for design in {design.formula: design for design in self.designs}.values():
            matrix[:, self.places(design)] = design.matrix(covariates)
        return matrix

    def select(self, rows: Mask) -> Self:
        return replace(self, outcomes=self.outcomes.select(rows), covariates=self.covariates.iloc[rows])


def _standard_terms(design: Design) -> list[str]:
    """A term that was made orthogonal to others of its formula cannot be shared with another formula."""
    identity = np.eye(len(design.terms))
    is_shared = (identity == (identity if design.rotation is None else design.rotation)).all(0)
    return [term if is_shared[j] else f"{term} in {design.formula}" for j, term in enumerate(design.terms)]


def read_observations(model: ProbitSettings, table: Table) -> tuple[Observations, list[str]]:
    names = model._covariates()
    for name in set(names) & {*model.outcomes, model.count}:
        raise InputError(f"column '{name}' is an outcome or the count, so it cannot be in a formula")
    table.require_columns(model.outcomes)
    covariates, counts = read_covariates(table, names), read_counts(table, model.count)
    complete = complete_rows(table, covariates)
    repeated = np.repeat(np.flatnonzero(complete), counts[complete])
    declared = {name: outcome.column_type for name, outcome in model.outcomes.items()}
    # The levels come from the whole table, so that one with a count of zero is still a level.
    whole, _ = read_records(table, declared)
    declared |= {c.name: c.declared for c in whole.columns if c.is_ordinal}
    records, noted = read_records(table.select(repeated), declared)
    columns = tuple(_on_unit_scale(column, model) for column in records.columns)
    outcomes = replace(records, columns=columns)
    observations = Observations.of(model, outcomes, without_unused_levels(covariates.iloc[repeated]))
    weak = _weak_spots(observations)
    if weak and model.priors.kind == "jeffreys":
        raise InputError(f"{weak[0]} The Jeffreys prior then gives no posterior; use priors: proper")
    warnings = noted + [f"{text} Only the prior bounds the fit there." for text in weak]
    return replace(observations, complete_rows=int(complete.sum())), warnings


def _on_unit_scale(column: Column, model: ProbitSettings) -> Column:
    """The outer cut-offs, or the extremes, go to 0 and 1."""
    if not column.is_ordinal:
        return replace(column, centre=column.centre - column.scale * SPAN / 2, scale=column.scale * SPAN)
    cutoffs = model.outcomes[column.name].cutoffs or np.linspace(0, 1, len(column.labels) - 1).tolist()
    declared = column.declared.model_copy(update={"cutoffs": cutoffs})
    return Column(column.name, declared, cutoffs[0], cutoffs[-1] - cutoffs[0] or 1.0)


def _weak_spots(observations: Observations) -> list[str]:
    """Where the likelihood has no maximum."""
    found, outcomes = [], observations.outcomes
    for column, design, recorded in zip(outcomes.columns, observations.designs, outcomes.recorded.T, strict=True):
        seen = ~np.isnan(recorded)
        matrix, levels = design.matrix(observations.covariates)[seen], recorded[seen]
        design.require_full_rank(matrix, f" where '{column.name}' is observed" * (not seen.all()))
        if not column.is_ordinal:
            continue
        if absent := [str(label) for index, label in enumerate(column.labels) if index not in levels]:
            found.append(f"Level {', '.join(absent)} of '{column.name}' never occurs.")
        slopes = matrix[:, design.intercept == 0]
        if slopes.size and len(set(levels)) > 1 and (direction := separating_direction(slopes, levels)).any():
            terms = np.array(design.terms)[design.intercept == 0][direction != 0]
            found.append(f"The levels of '{column.name}' are separated by {', '.join(map(repr, terms.tolist()))}.")
    return found

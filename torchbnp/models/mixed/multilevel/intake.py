"""Reading and checking the model's data. Loads no PyTorch."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import complete_rows, read_covariates, read_identifiers
from torchbnp.data.structures.design import Design
from torchbnp.data.structures.records import as_exact
from torchbnp.data.structures.regression import RegressionData, read_declared
from torchbnp.data.structures.separation import separating_direction
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint
from torchbnp.modelling.source import Source
from torchbnp.models.mixed.bars import Factor
from torchbnp.models.mixed.intake import FixedEffectsIntake
from torchbnp.models.mixed.settings import MixedSettings


def grouping_key(column: str) -> str:
    """Its name in the data's frame, since a column may be a covariate too."""
    return f"| {column}"


@dataclass(frozen=True)
class Level:
    """A factor with its data. Its groups are the combinations that occur, so class 1 of each school is its own."""

    name: str
    factor: Factor
    design: Design
    groups: pd.MultiIndex  # of the columns' codes
    labels: list[str]

    @classmethod
    def of(cls, model: MixedSettings, name: str, factor: Factor, frame: pd.DataFrame) -> "Level":
        distinct = frame[[grouping_key(column) for column in factor.columns]].drop_duplicates()
        distinct = distinct.sort_values(list(distinct))
        groups = pd.MultiIndex.from_arrays([column.cat.codes for _, column in distinct.items()])
        labels = [":".join(row) for row in distinct.itertuples(index=False)]
        if len(set(labels)) < len(labels):  # such as a:b with c, and a with b:c
            labels = [":".join(map(repr, row)) for row in distinct.itertuples(index=False)]
        return cls(name, factor, model.design_of(factor.terms, frame), groups, labels)

    def find(self, codes: list[np.ndarray]) -> NDArray[np.int64]:
        """Each row's group, or −1 for a new one."""
        return self.groups.get_indexer(pd.MultiIndex.from_arrays(codes)).astype(np.int64)

    def index(self, frame: pd.DataFrame) -> NDArray[np.int64]:
        return self.find([frame[grouping_key(column)].cat.codes.to_numpy() for column in self.factor.columns])


class MultilevelIntake(FixedEffectsIntake):
    data: RegressionData
    data_type = RegressionData

    def __init__(
        self, model: MixedSettings, data: RegressionData, source: Source, whole: RegressionData | None = None
    ) -> None:
        super().__init__(model, data, source, whole)
        frame = self.whole.frame
        self.levels = self.levels_in(frame)
        fixed = self.fixed.matrix(frame)
        for level in self.levels:
            if len(level.labels) < 2:
                raise InputError(f"{source.name}: '{level.name}' has one group, and the model needs several")
            random = level.design.matrix(frame)
            is_shared = np.allclose(fixed @ np.linalg.lstsq(fixed, random)[0], random, atol=1e-9)
            if model._effects_of(level.factor).kind == "dirichlet" and not is_shared:
                raise InputError(
                    f"the dirichlet effects of {level.factor} are centred, so each of its terms should be among the "
                    f"fixed ones, '{model.fixed}'"
                )

    def levels_in(self, frame: pd.DataFrame) -> list[Level]:
        factors = self.model._factors
        names = [factor.name for factor in factors]
        unique = [name + "'" * names[:place].count(name) for place, name in enumerate(names)]
        return [Level.of(self.model, name, factor, frame) for name, factor in zip(unique, factors, strict=True)]

    @classmethod
    def read(cls, model: MixedSettings, table: Table) -> tuple[RegressionData, list[str]]:
        if model.response in model._covariates():
            raise InputError(f"column '{model.response}' is the response, so it cannot also be a covariate")
        frame, has_groups = read_grouped(model, table)
        declared = model.response_type.column_type if model.response_type else ColumnType(type="continuous")
        data, warnings = read_declared(table.select(has_groups), model.response, declared, frame[has_groups])
        records, (column,) = data.response, data.response.columns
        if column.is_ordinal:
            return replace(
                data, response=replace(records, columns=(replace(column, centre=0.0, scale=1.0),))
            ), level_warnings(model, data) + grouping_warnings(model, data.frame)
        # Ties are taken as rounding only if the user says so.
        exact, warnings = as_exact(records, warnings, model.errors.kind == "dirichlet" and not declared.resolution)
        records = replace(records, columns=(replace(exact.columns[0], declared=declared),))
        return replace(data, response=records), warnings + grouping_warnings(model, data.frame)

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        effects = len(self.fixed.terms) + 4 * self.model.truncation * (self.model.errors.kind == "dirichlet")
        for level in self.levels:
            size, law = len(level.design.terms), self.model._effects_of(level.factor)
            components = law.components or (self.model.truncation if law.kind == "dirichlet" else 1)
            effects += len(level.labels) * size + components * (1 + size + size**2)
        return Footprint(len(self.data) + effects, effects)


def read_grouped(model: MixedSettings, table: Table) -> tuple[pd.DataFrame, NDArray[np.bool_]]:
    """The grouping columns and the covariates, and which rows have all their groups."""
    table.require_columns(model._grouping_columns())
    labels = {name: read_identifiers(table, name) for name in model._grouping_columns()}
    groups = pd.DataFrame(labels, pd.RangeIndex(len(table.frame)))
    frame = groups.rename(columns=grouping_key).join(read_covariates(table, model._covariates()))
    return frame, complete_rows(table, groups)


def level_warnings(model: MixedSettings, data: RegressionData) -> list[str]:
    column, levels = data.response.columns[0], data.response.recorded[:, 0]
    if np.ptp(levels) == 0:
        raise InputError(f"column '{column.name}' is {column.labels[int(levels[0])]} in every row")
    found = [
        f"Level {label} of '{column.name}' never occurs."
        for index, label in enumerate(column.labels)
        if index not in levels
    ]
    design = model.design_of(model.fixed, data.frame)
    slopes = design.matrix(data.frame)[:, design.intercept == 0]
    if design.intercept.any() and slopes.size and separating_direction(slopes, levels).any():
        found.append(f"The levels of '{column.name}' are separated by the fixed terms.")
    return [f"{text} Only the prior bounds the fit there." for text in found]


def grouping_warnings(model: MixedSettings, frame: pd.DataFrame, has_errors: bool = True) -> list[str]:
    levels, found = [Level.of(model, factor.name, factor, frame) for factor in model._factors], []
    for place, level in enumerate(levels):
        index = level.index(frame)
        if has_errors and np.bincount(index).max() <= len(level.design.terms):
            found.append(
                f"No group of '{level.name}' has more rows than random terms, so the data may not tell the "
                f"errors from its effects"
            )
        for other in levels[:place]:
            are_alike = len(set(zip(index, other.index(frame), strict=True))) == len(level.labels) == len(other.labels)
            if are_alike and set(level.design.terms) & set(other.design.terms):
                found.append(
                    f"'{other.name}' and '{level.name}' make the same groups, so the data cannot tell their "
                    "effects apart"
                )
    return [f"{text}; the priors then do." for text in found]

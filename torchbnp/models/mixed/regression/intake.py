"""Reading and checking the model's data. Loads no PyTorch."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.formulas import expression_columns
from torchbnp.data.structures.regression import RegressionData
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint
from torchbnp.modelling.source import Source
from torchbnp.models.mixed.multilevel.intake import (
    Level,
    MultilevelIntake,
    grouping_warnings,
    level_warnings,
    read_grouped,
)
from torchbnp.models.mixed.regression.curves import Curve, Series
from torchbnp.models.mixed.regression.response import TRIALS, Response, read_response
from torchbnp.models.mixed.regression.values import Values

WIDEST = 8  # effects of one group that are correlated
MOST_DENSE = 1500  # fixed effects and splines' coefficients
SMOOTH_SHARE = 2 / 3  # of the other sds' scale, for that of a spline's second differences


class RegressionIntake(MultilevelIntake):
    """`lines` are the curves whose straight part the fixed terms lack."""

    model: Any

    def __init__(self, model: Any, data: RegressionData, source: Source, whole: RegressionData | None = None) -> None:
        self.response = Response.of(model._parsed.response)
        self._offsets = [Values(text, f"offset({text})") for text in model._parsed.offsets]
        super().__init__(model, data, source, whole)
        frame, sd = self.whole.frame, SMOOTH_SHARE * model._effect_sd
        self.curves = [curve for text in model._parsed.smooths for curve in Curve.all_of(text, frame, sd)]
        self.series = [Series.of(column, frame) for column in model._parsed.series]
        self.lines = _beyond(self.fixed.matrix(frame), self.curves, frame)
        for level in self.levels:
            if len(level.design.terms) > WIDEST:
                raise InputError(
                    f"{level.factor} has {len(level.design.terms)} correlated effects, and the limit is {WIDEST}. For "
                    "a factor's levels within groups, write (1 | group) + (1 | group:factor)"
                )
        if (dense := len(self.fixed.terms) + sum(curve.term.size for curve in self.curves)) > MOST_DENSE:
            raise InputError(
                f"the formula has {dense:,} fixed effects and splines, and the limit is {MOST_DENSE:,}; give a factor "
                "with many levels as (1 | factor)"
            )

    @classmethod
    def read(cls, model: Any, table: Table) -> tuple[RegressionData, list[str]]:
        response = Response.of(model._parsed.response)
        for name in set(expression_columns(response.text)) & {*model._covariates(), *model._grouping_columns()}:
            if response.name == name:
                raise InputError(f"column '{name}' is the response, so it cannot also be a covariate")
        frame, has_groups = read_grouped(model, table)
        for name in (name for text in model._parsed.offsets for name in expression_columns(text)):
            problem = "is missing, and the offset needs it; fill it in, or leave the row out"
            is_needed = has_groups & table.cells(response.columns[0]).notna().to_numpy()
            table.require(name, frame[name].notna().to_numpy() | ~is_needed, problem)
        data, warnings = read_response(model, table.select(has_groups), frame[has_groups])
        if data.response.columns[0].is_ordinal:
            warnings += level_warnings(model, data)
        return data, warnings + grouping_warnings(model, data.frame, has_errors=model.family == "gaussian")

    def working_column(self) -> Column:
        """For a numeric response, of its transformed values less the offset."""
        (column,), offset = self.whole.response.columns, self.offset_of(self.whole.frame)
        if not column.is_numeric:
            return column
        values = self.response.transformed(self.whole.response.recorded[:, 0]) - offset
        if not values.std() > 0:
            raise InputError(f"the offset equals {self.model._parsed.response} in every row, so nothing is left to fit")
        return replace(column, centre=float(values.mean()), scale=float(values.std()))

    def levels_in(self, frame: pd.DataFrame) -> list[Level]:
        """The factors of a double bar share one name."""
        levels = super().levels_in(frame)
        for place, level in enumerate(levels):
            earlier = [
                term for each in levels[:place] if each.factor.name == level.factor.name for term in each.design.terms
            ]
            if not set(earlier) & set(level.design.terms):
                levels[place] = replace(level, name=level.factor.name)
        return levels

    def offset_of(self, frame: pd.DataFrame) -> Floats:
        return sum((each.of(frame) for each in self._offsets), np.zeros(len(frame)))

    def trials_of(self, frame: pd.DataFrame) -> Floats:
        return frame[TRIALS].to_numpy(float, copy=True) if TRIALS in frame else np.ones(len(frame))

    def line_terms(self, frame: pd.DataFrame) -> Floats:
        """(row, line)."""
        return np.array([curve.line(frame) for curve in self.lines]).reshape(-1, len(frame)).T

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        _, kept = super().footprint(adaptive)
        dense = len(self.fixed.terms) + sum(curve.term.size for curve in self.curves)
        kept += dense + sum(series.size for series in self.series)
        return Footprint((5 * len(self.data) + dense**2) * max(1, len(self.levels)) + kept * (dense + 2), kept)


def _beyond(matrix: Floats, curves: list[Curve], frame: pd.DataFrame) -> list[Curve]:
    """Those whose straight part is no combination of the matrix's columns and of the earlier ones."""
    found = []
    for curve in curves:
        line = curve.line(frame)
        if not np.allclose(matrix @ np.linalg.lstsq(matrix, line)[0], line, atol=1e-8):
            matrix = np.column_stack([matrix, line])
            found.append(curve)
    return found

"""Reading and checking the model's data. Loads no PyTorch."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.extend import Adaptive, Footprint, InputError, Survey, Table
from torchbnp.extend.surveys import SurveyIntake, read_weights, weights_from_measured
from torchbnp.models.maturity.parts import Part, Parts, age_and_length
from torchbnp.models.maturity.settings import MaturitySettings

FEWEST_MEASURED = 0.1  # as a share of the aged fish; fewer are stray gaps, and not the rest of the catch
USUAL_WEIGHTS = "Raising"


class MaturityIntake(SurveyIntake):
    model: MaturitySettings

    @classmethod
    def read(cls, model: Any, table: Table) -> tuple[Survey, list[str]]:
        survey, warnings = super().read(model, table)
        warnings = [each for each in warnings if "heavily tied" not in each]  # ties trouble only a mixture
        rows = table.at(survey.position)
        age, length = age_and_length(survey)
        is_aged = survey.answered & ~np.isnan(age) & ~np.isnan(length)
        is_measured = ~survey.answered & np.isnan(age) & ~np.isnan(length)
        unused = ~survey.answered
        if model.sampling_weight:
            weight = np.zeros(len(survey))
            weight[survey.answered] = read_weights(rows.select(survey.answered), model.sampling_weight)
            survey = replace(survey, weight=weight)
        elif is_measured.sum() > FEWEST_MEASURED * is_aged.sum() > 0:
            survey = replace(survey, weight=weights_from_measured(survey, length, is_aged, is_measured))
            rows.drop(is_measured, "only measured, so they serve as the weights of the aged fish of their length")
            unused &= ~is_measured
        elif table.has(USUAL_WEIGHTS) and model.covariate_of_type("years"):
            warnings.append(
                f"The ogive is of the aged fish. For that of the catch, set model.sampling_weight to {USUAL_WEIGHTS}."
            )
        rows.drop(unused, f"no value in column '{model.response}'")
        survey = survey.select(survey.answered)
        return survey, warnings + _covariate_warnings(table.source, survey)

    @cached_property
    def parts(self) -> dict[str, Part]:
        return self.layout.of(self.data)

    @cached_property
    def layout(self) -> Parts:
        return Parts.on_scales_of(self.model, self.whole)

    def scored_values(self) -> pd.DataFrame:
        """The covariates are given, and not modelled."""
        return self.data.with_columns([len(self.data.columns) - 1]).scored()

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        state = draw = 0.0
        for part in self.parts.values():
            dense, hauls = sum(term.size for term in part.without_hauls), part.hauls.size if part.hauls else 0
            rows = len(next(iter(part.columns.values())))
            state += 3 * rows + dense**2 + min(4 * rows, dense * hauls)
            draw += dense + 2 * len(part.terms) + part.keeps_hauls * hauls / 2
        return Footprint(state, draw)


def _covariate_warnings(source: str, survey: Survey) -> list[str]:
    """Of the staged fish."""
    names = [column.name for column in survey.columns[:-1]]
    has = ~np.isnan(survey.recorded[:, :-1])
    for name, values in zip(names, survey.recorded.T, strict=False):
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(f"{source}: the staged fish have fewer than two values of '{name}'; leave it out")
    if not (has.all(1) * survey.weights).any():
        weighted = " and a weight above 0" * (survey.weight is not None)
        raise InputError(f"{source}: no staged fish has {' and '.join(map(repr, names))}{weighted}; leave one out")
    warnings = []
    for name, is_known in zip(names, has.T, strict=True):
        is_needed = survey.weight is not None and len(names) > 1 and not survey.column(name).is_age
        if lacking := int((~is_known).sum()):
            uses = f"by {name}" + ", nor in the weighted ogive" * is_needed
            warnings.append(f"{lacking:,} staged fish have no '{name}', so they have no part in the results {uses}.")
    return warnings

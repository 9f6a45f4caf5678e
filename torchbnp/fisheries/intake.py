"""Reading a survey with its hauls, and leaving out some of its hauls or years. Loads no PyTorch."""

from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.formats.datras import is_exchange_table, require_one_species, stage_warnings
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.hauls import held_hauls, read_hauls, unused_haul_warnings
from torchbnp.data.structures.survey import Survey, read_survey, read_without_time
from torchbnp.fisheries.settings import SurveySettings
from torchbnp.modelling.intake import Intake

HOLDOUT_COLUMNS = ("row", "expected", "residual", "log_score")


class SurveyIntake(Intake):
    model: SurveySettings
    data: Survey
    data_type = Survey

    @classmethod
    def read(cls, model: SurveySettings, table: Table) -> tuple[Survey, list[str]]:
        warnings = []
        if is_exchange_table(table):
            require_one_species(table)
            warnings += stage_warnings(table) if model.response.casefold() == "mature" else []
        table = one_row_each(table, model.count)
        if model.time:
            survey, found = read_survey(table, model.time, model._column_types(), model.time_step, model.forecast)
        else:
            survey, found = read_without_time(table, model._column_types())
        warnings += found
        # Settings that the data rule out should fail now, not after the sampling.
        for name, start in model.thresholds_from.items():
            index = survey.index_of(name)
            if start >= survey.columns[index].grid(survey.recorded[:, index], 2)[-1]:
                raise InputError(f"thresholds_from: {start:g} is beyond the data in column '{name}'")
        if model.sampling_unit:
            haul, found = read_hauls(table.at(survey.position), survey, model.sampling_unit)
            survey = replace(survey, haul=haul)
        else:
            found = unused_haul_warnings(table)
        return survey, warnings + found + _level_warnings(model, survey)

    def holdout_strata(self) -> list[NDArray[np.int64]]:
        """Each period's rows that have a response."""
        return [np.flatnonzero(rows & self.data.answered) for _, rows in self.data.groups() if rows.any()]

    def held_rows(self, fraction: float, rng: np.random.Generator) -> NDArray[np.bool_]:
        """Whole hauls, if there are hauls: a fish is too easy to predict from the others of its haul."""
        if taken := set(self.model.column_names()) & set(HOLDOUT_COLUMNS):
            raise InputError(
                f"the hold-out table needs the name '{min(taken)}'; rename that column, or set holdout to null"
            )
        if self.data.haul is None:
            return super().held_rows(fraction, rng)
        return held_hauls(self.data, self.data.answered, fraction, rng)

    def peeled(self, peels: int) -> list[Self]:
        """The problem without its last period that has a response, without its last two, and so on."""
        periods = np.unique(self.data.period[self.data.answered])
        if peels >= len(periods):
            raise InputError(
                f"a retrospective of {peels} peel(s) needs fish in at least {peels + 1} periods, and there are "
                f"{len(periods)}; ask for fewer"
            )
        return [self.keeping(self.data.period <= last) for last in periods[-2 : -2 - peels : -1]]


def _level_warnings(model: SurveySettings, survey: Survey) -> list[str]:
    """Stages are numbered from 0 or 1, so inferred levels that start later have probably lost the immature one."""
    first, *_ = labels = survey.columns[-1].labels
    if model.levels or isinstance(first, str) or first % 10 in (0, 1):
        return []
    return [
        f"The levels of '{model.response}' are taken from the data as {', '.join(map(str, labels))}, so the ogive and "
        f"the thresholds are for passing level {first}. If an earlier level exists but was not seen, list it in "
        "model.levels."
    ]

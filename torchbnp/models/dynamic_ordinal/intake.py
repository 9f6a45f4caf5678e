"""Reading and checking the model's data. Loads no PyTorch."""

import numpy as np
from numpy.typing import NDArray

from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.survey import Survey, read_survey
from torchbnp.distributions.settings import InverseGammaPrior, ScalarPrior
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake, of_normals
from torchbnp.models.dynamic_ordinal.settings import DynamicOrdinalSettings
from torchbnp.models.dynamic_ordinal.statistics import resolve_checks
from torchbnp.weights.truncation import truncation_level

HOLDOUT_COLUMNS = ("row", "expected", "residual", "log_score")


class DynamicOrdinalIntake(Intake):
    model: DynamicOrdinalSettings
    data: Survey
    data_type = Survey

    @classmethod
    def read(cls, model: DynamicOrdinalSettings, table: Table) -> tuple[Survey, list[str]]:
        table = one_row_each(table, model.count)
        survey, warnings = read_survey(table, model.time, model._column_types(), model.time_step, model.forecast)
        # Settings that the data rule out should fail now, not after the sampling.
        components_of(model)
        resolve_checks(model, survey)
        for name, start in model.thresholds_from.items():
            index = survey.index_of(name)
            if start >= survey.columns[index].grid(survey.recorded[:, index], 2)[-1]:
                raise InputError(f"thresholds_from: {start:g} is beyond the data in column '{name}'")
        return survey, warnings + _level_warnings(model, survey)

    def holdout_strata(self) -> list[NDArray[np.int64]]:
        """Each period's rows that have a response."""
        if taken := set(self.model.column_names()) & set(HOLDOUT_COLUMNS):
            raise InputError(
                f"the hold-out table needs the name '{min(taken)}'; rename that column, or set holdout to null"
            )
        answered = ~np.isnan(self.data.recorded[:, -1])
        return [np.flatnonzero(rows & answered) for _, rows in self.data.groups() if rows.any()]

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        size, components = len(self.data.columns), components_of(self.model)
        state, draw = of_normals(len(self.data), size, components)
        paths = len(self.data.times) * components * (1 + size * (self.model.atoms != "common"))
        return Footprint(state + 2 * paths, draw + paths)


def _level_warnings(model: DynamicOrdinalSettings, survey: Survey) -> list[str]:
    """Stages are numbered from 0 or 1, so inferred levels that start later have probably lost the immature one."""
    first, *_ = labels = survey.columns[-1].labels
    if model.levels or isinstance(first, str) or first % 10 in (0, 1):
        return []
    return [
        f"The levels of '{model.response}' are taken from the data as {', '.join(map(str, labels))}, so the ogive and "
        f"the thresholds are for passing level {first}. If an earlier level exists but was not seen, list it in "
        "model.levels."
    ]


def components_of(model: DynamicOrdinalSettings) -> int:
    given = model.priors.concentration
    if model.truncation:
        return model.truncation
    if isinstance(given, InverseGammaPrior):
        return truncation_level((given.shape, given.scale))
    if not isinstance(given, ScalarPrior):
        return truncation_level(given)
    from torchbnp.distributions.scalar_priors import quantile_of

    return truncation_level(quantile_of(given, 0.9))

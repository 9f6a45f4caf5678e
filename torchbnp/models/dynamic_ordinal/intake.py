"""Reading and checking the model's data. Loads no PyTorch."""

from typing import Any

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.survey import Survey
from torchbnp.distributions.settings import InverseGammaPrior, ScalarPrior
from torchbnp.fisheries.intake import SurveyIntake
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, of_normals
from torchbnp.models.dynamic_ordinal.settings import DynamicOrdinalSettings
from torchbnp.models.dynamic_ordinal.statistics import resolve_checks
from torchbnp.weights.truncation import truncation_level


class DynamicOrdinalIntake(SurveyIntake):
    model: DynamicOrdinalSettings

    @classmethod
    def read(cls, model: Any, table: Table) -> tuple[Survey, list[str]]:
        survey, warnings = super().read(model, table)
        # Settings that the data rule out should fail now, not after the sampling.
        components_of(model)
        resolve_checks(model, survey)
        return survey, warnings

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        size, components = len(self.data.columns), components_of(self.model)
        state, draw = of_normals(len(self.data), size, components)
        paths = len(self.data.times) * components * (1 + size * (self.model.atoms != "common"))
        return Footprint(state + 2 * paths, draw + paths)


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

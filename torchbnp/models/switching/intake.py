"""Reading and checking the model's data. Loads no PyTorch."""

import pandas as pd

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.survey import Survey, read_series
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake, of_normals
from torchbnp.models.switching.moments import regime_moments
from torchbnp.models.switching.settings import SwitchingSettings
from torchbnp.weights.levels import resolve_weights


class SwitchingIntake(Intake):
    model: SwitchingSettings
    data: Survey
    data_type = Survey

    @property
    def size(self) -> int:
        """The number of columns in the regimes' mixtures."""
        return len(self.model.covariates) + 1

    @classmethod
    def read(cls, model: SwitchingSettings, table: Table) -> tuple[Survey, list[str]]:
        return read_series(table, model.time, model._column_types(), model.time_step)

    def scored_values(self) -> pd.DataFrame:
        return self.data.scored().iloc[:, : self.size]

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        model, regimes = self.model, len(self.model.regimes)
        regime_moments(model, self.data)
        *_, level = resolve_weights(model.weights, "stick_breaking", model.truncation, -(-len(self.data) // regimes))
        state, draw = of_normals(len(self.data), self.size, regimes * level)
        return Footprint(state + len(self.data.times), draw + len(self.data.times) / 4)

"""Reading and checking the model's data. Loads no PyTorch."""

import numpy as np

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.records import as_exact
from torchbnp.data.structures.survey import Survey, read_series
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake
from torchbnp.models.trend.settings import TrendSettings

FEWEST_VALUES = 5


class TrendIntake(Intake):
    model: TrendSettings
    data: Survey
    data_type = Survey

    @property
    def column(self) -> Column:
        return self.data.columns[0]

    @classmethod
    def read(cls, model: TrendSettings, table: Table) -> tuple[Survey, list[str]]:
        series, warnings = as_exact(
            *read_series(table, model.time, {model.response: ColumnType(type="continuous")}, model.time_step)
        )
        missing = np.isnan(series.recorded[:, 0])
        table.at(series.position).drop(missing, f"no value in column '{model.response}', which makes a gap")
        series = series.select(~missing)
        if len(series) < FEWEST_VALUES:
            raise InputError(
                f"{table.source}: column '{model.response}' has {len(series)} values, and needs {FEWEST_VALUES}"
            )
        return series, warnings

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        periods, components = len(self.data.times), self.model.truncation
        return Footprint(4 * periods + 8 * components, 2 * periods + 7 * components)

"""Reading and checking the model's data. Loads no PyTorch."""

import numpy as np

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.reading.times.dates import with_dates_as_years
from torchbnp.data.structures.design import INTERCEPT
from torchbnp.data.structures.panel import Panel, read_panel
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake
from torchbnp.modelling.source import Source
from torchbnp.models.curves.layout import Layout
from torchbnp.models.curves.settings import CurvesSettings


class CurvesIntake(Intake):
    model: CurvesSettings
    data: Panel
    data_type = Panel

    def __init__(self, model: CurvesSettings, data: Panel, source: Source, whole: Panel | None = None) -> None:
        super().__init__(model, data, source, whole)
        self.layout = Layout.of(model, self.whole)
        self.column = data.response.columns[0]
        first_rows = np.unique(self.whole.subject, return_index=True)[1]
        self.subjects = self.whole.frame.iloc[first_rows][model._covariates()].reset_index(drop=True)
        self.design = model.design_of(model.formula, self.subjects)
        if INTERCEPT not in self.design.terms:
            raise InputError(f"the formula '{model.formula}' needs its intercept")

    @classmethod
    def read(cls, model: CurvesSettings, table: Table) -> tuple[Panel, list[str]]:
        for name in set(model._covariates()) & set(model._roles()):
            raise InputError(f"column '{name}' has another role, so it cannot also be in the formula")
        table = with_dates_as_years(table, model.time)
        numeric = [model.position, *filter(None, [model.time])]
        positions, *_ = (table.numbers(name) for name in numeric)
        if model.position_scale == "log":
            table.require(model.position, ~(positions <= 0), "is not positive, so position_scale cannot be log")
        factors = [model.side] if model.side else []
        data, warnings = read_panel(table, model.response, model.subject, numeric + model._covariates(), factors, False)
        for name in model._covariates():
            varies = data.frame[name] != data.frame[name].groupby(data.subject).transform("first")
            if varies.any():
                problem = "differs from its subject's first row; give every row the value at the first visit"
                table.at(data.response.position).fail(name, int(varies.argmax()), problem)
        return data, warnings + Layout.of(model, data).warnings()

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        self.layout.correlated(self.data)
        parameters = len(self.data.subjects) * (len(self.layout.units) + 3) + self.model.basis
        return Footprint(parameters, parameters)

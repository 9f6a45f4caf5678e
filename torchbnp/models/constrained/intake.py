"""Reading and checking the model's data. Loads no PyTorch."""

from dataclasses import replace

import pandas as pd

from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import complete_rows
from torchbnp.data.structures.records import Records, read_exact
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake, of_normals
from torchbnp.models.constrained.settings import ConstrainedSettings

DOUBTFUL = 4  # standard errors between the stated mean and the sample's


class ConstrainedIntake(Intake):
    model: ConstrainedSettings
    data: Records

    @classmethod
    def read(cls, model: ConstrainedSettings, table: Table) -> tuple[Records, list[str]]:
        table = one_row_each(table, model.count)
        table.require_columns(model.columns)
        complete = complete_rows(table, pd.DataFrame({name: table.numbers(name) for name in model.columns}))
        records, warnings = read_exact(table.select(complete), model.columns)
        columns = tuple(replace(column, centre=model.mean.get(column.name, 0.0)) for column in records.columns)
        for found, stated in zip(records.columns, columns, strict=True):
            if abs(found.centre - stated.centre) > DOUBTFUL * found.scale / len(records) ** 0.5:
                warnings.append(
                    f"Column '{found.name}' averages {found.centre:g}, far from its 'mean' of {stated.centre:g}."
                )
        return replace(records, columns=columns, position=table.position[complete]), warnings

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        return of_normals(len(self.data), len(self.model.columns), self.model.distribution.components or 1)

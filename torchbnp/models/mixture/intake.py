"""Reading and checking the model's data. Loads no PyTorch."""

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.components.settings import Component
from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.covariates import complete_rows
from torchbnp.data.structures.records import Records, read_records
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake, of_normals
from torchbnp.models.mixture.settings import MixtureSettings
from torchbnp.weights.levels import resolve_weights

MOST_LABELLED_ROWS = 20_000  # beyond this the labels would outweigh the rest of the draws


class MixtureIntake(Intake):
    model: MixtureSettings
    data: Records

    @classmethod
    def read(cls, model: MixtureSettings, table: Table) -> tuple[Records, list[str]]:
        table = one_row_each(table, model.count)
        if model.group:
            table.require_columns([model.group])
            table = table.select(complete_rows(table, table.labels(model.group).to_frame(model.group)))
        if not isinstance(model.component, Component):
            return read_records(table, model._column_types())
        table.require_columns(model.columns)
        records = Records.of(table, [Column(*item, 0.0, 1.0) for item in model.columns.items()])
        require_support(model.component, table, records)
        return records, []

    @property
    def normal_places(self) -> list[int]:
        return [j for j, column in enumerate(self.data.columns) if not column.is_discrete]

    @property
    def discrete_places(self) -> list[int]:
        """Of the counts and the nominal columns, but for the group, which is last."""
        return list(range(len(self.normal_places), len(self.model.columns)))

    def scored_values(self) -> pd.DataFrame:
        return self.data.scored().iloc[:, : len(self.model.columns)]

    def read_new(self, frame: pd.DataFrame) -> Records:
        """New rows, on the fitted scales."""
        table = Table.of(as_frame(frame, list(self.model.columns)))
        records = self.records.read_like(table)
        if isinstance(self.model.component, Component):
            table.require_columns(self.model.columns)
            require_support(self.model.component, table, records)
        elif not any(table.has(column.name) for column in records.columns):
            raise InputError(f"the new rows have none of the columns {', '.join(self.model.columns)}")
        return records

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        model, max_level = self.model, adaptive.max_level if adaptive else None
        *_, level = resolve_weights(model.weights, model.truncation_method, model.truncation, len(self.data), max_level)
        if adaptive and adaptive.at:
            self.read_new(pd.DataFrame(adaptive.at))
        state, draw = of_normals(len(self.data), len(self.normal_places), level)
        levels = sum(len(column.labels) or 1 for column in self.data.columns if column.is_discrete)
        state += len(self.data) * len(self.discrete_places) + 2 * level * levels
        draw += level * levels
        return Footprint(state, draw + len(self.data) / 4 * (len(self.data) <= MOST_LABELLED_ROWS))


def require_support(component: Component, table: Table, records: Records) -> None:
    import torch

    from torchbnp.distributions.seeding import seeded_from

    for column, values in zip(records.columns, records.recorded.T, strict=True):
        table.require(column.name, ~np.isnan(values), "is missing, which only normal components allow")
    with seeded_from(torch.Generator().manual_seed(0)):
        likelihood = component.likelihood(component.prior().sample().double())
    if likelihood.event_shape != (len(records.columns),):
        raise InputError(
            f"{type(component).__name__}.likelihood() should be over a row of {len(records.columns)} column(s), but "
            f"its event shape is {tuple(likelihood.event_shape)}; does it lack .to_event(1)?"
        )
    if likelihood.support is not None:
        valid = likelihood.support.check(torch.from_numpy(records.recorded)).numpy()
        table.require(records.columns[0].name, valid, f"is in a row that {type(component).__name__} cannot produce")

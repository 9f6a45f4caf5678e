"""Reading and checking the model's data. Loads no PyTorch."""

from dataclasses import replace
from typing import Self

from torchbnp.data.reading.table import Table
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake
from torchbnp.models.probit.data import Observations, read_observations
from torchbnp.models.probit.settings import ProbitSettings
from torchbnp.weights.levels import resolve_weights


class ProbitIntake(Intake):
    model: ProbitSettings
    data: Observations
    data_type = Observations

    @classmethod
    def read(cls, model: ProbitSettings, table: Table) -> tuple[Observations, list[str]]:
        return read_observations(model, table)

    @classmethod
    def from_table(cls, model: ProbitSettings, table: Table) -> Self:
        """An empty cell of a contingency table is data, so a row with a count of zero counts as used."""
        problem = super().from_table(model, table)
        problem.source = replace(problem.source, rows_used=problem.data.complete_rows)
        return problem

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        level = 1
        if (model := self.model).weights:
            rows, max_level = len(self.data), adaptive.max_level if adaptive else None
            *_, level = resolve_weights(model.weights, model.truncation_method, model.truncation, rows, max_level)
        outcomes, terms = len(model.outcomes), len(self.data.terms)
        atoms = level * (1 + outcomes * terms + outcomes**2)
        return Footprint(len(self.data) * (outcomes + 1) + atoms + level * (outcomes + terms) ** 2, atoms)

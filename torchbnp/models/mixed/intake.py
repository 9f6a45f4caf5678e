"""Reading and checking the model's data. Loads no PyTorch."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.panel import Panel, read_panel
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake
from torchbnp.modelling.source import Source
from torchbnp.models.mixed.settings import MixedSettings


class FixedEffectsIntake(Intake):
    """`constant` holds the coefficients that give 1 in every row, or zeros if none do."""

    model: MixedSettings

    def __init__(self, model: MixedSettings, data: Any, source: Source, whole: Any = None) -> None:
        super().__init__(model, data, source, whole)
        self.fixed = model.design_of(model.fixed, self.whole.frame)
        self.column = self.working_column()
        matrix = self.fixed.matrix(self.whole.frame)
        self.constant = np.linalg.lstsq(matrix, np.ones(len(matrix)))[0]
        if not np.allclose(matrix @ self.constant, 1):
            if "dirichlet" in (model.errors.kind, *(model._effects_of(factor).kind for factor in model._factors)):
                raise InputError(f"the formula '{model.fixed}' needs an intercept, since the mixtures are centred")
            if model._is_ordinal:
                raise InputError(f"the formula '{model.fixed}' needs an intercept, since the first cut-off is 0")
            self.constant, self.column = 0 * self.constant, replace(self.column, centre=0.0)

    def working_column(self) -> Column:
        """Whose centre and scale take the sampler's predictor to the user's."""
        return self.records.columns[0]


class MixedIntake(FixedEffectsIntake):
    data: Panel
    data_type = Panel

    def __init__(self, model: MixedSettings, data: Panel, source: Source, whole: Panel | None = None) -> None:
        super().__init__(model, data, source, whole)
        self.random = model.design_of(model.random, self.whole.frame)

    @classmethod
    def read(cls, model: MixedSettings, table: Table) -> tuple[Panel, list[str]]:
        mixture = (model.effects.kind, model.errors.kind) != ("gaussian", "gaussian")
        data, warnings = read_panel(table, model.response, str(model.subject), model._covariates(), mixture=mixture)
        if np.bincount(data.subject).max() <= len(model.design_of(model.random, data.frame).terms):
            warnings.append(
                f"No subject in column '{model.subject}' has more rows than random terms, so the data may not tell "
                "the errors from the random effects; the priors then do."
            )
        return data, warnings

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        effects = len(self.data.subjects) * (len(self.random.terms) + 1) + len(self.fixed.terms)
        laws = 4 * self.model.truncation * [self.model.effects.kind, self.model.errors.kind].count("dirichlet")
        return Footprint(len(self.data) + effects + laws, effects + laws)

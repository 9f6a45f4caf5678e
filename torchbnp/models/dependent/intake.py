"""Reading and checking the model's data. Loads no PyTorch."""

from typing import Any

from torchbnp.extend import (
    Adaptive,
    Footprint,
    InputError,
    Intake,
    RegressionData,
    Table,
    read_covariates,
    read_declared,
)
from torchbnp.models.dependent.settings import DependentSettings


class DependentIntake(Intake):
    model: DependentSettings
    data: RegressionData
    data_type = RegressionData

    def __init__(self, model: DependentSettings, data: RegressionData, *others: Any) -> None:
        super().__init__(model, data, *others)
        self.column = data.response.columns[0]
        self.design, self.weights_design = (model.design_of(formula, self.whole.frame) for formula in model._formulas())
        for design in (self.design, self.weights_design):
            if not design.intercept.any():
                raise InputError(f"the formula '{design.formula}' needs its intercept")

    @classmethod
    def read(cls, model: DependentSettings, table: Table) -> tuple[RegressionData, list[str]]:
        if not (names := model._covariates()):
            raise InputError("the formulas name no covariate; for the density of one column, use a mixture")
        if model.response in names:
            raise InputError(f"column '{model.response}' is the response, so it cannot also be a covariate")
        return read_declared(table, model.response, model.response_type, read_covariates(table, names))

    def footprint(self, adaptive: Adaptive | None) -> Footprint:
        level, terms = self.model.truncation, len(self.design.terms)
        atoms = level * (1 + terms + len(self.weights_design.terms))
        return Footprint(2 * len(self.data) + atoms + level * (terms + 1) ** 2, atoms)

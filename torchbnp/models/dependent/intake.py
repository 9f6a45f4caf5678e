"""Reading and checking the model's data. Loads no PyTorch."""

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import read_covariates
from torchbnp.data.structures.design import INTERCEPT
from torchbnp.data.structures.regression import RegressionData, read_declared
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.intake import Footprint, Intake
from torchbnp.modelling.source import Source
from torchbnp.models.dependent.settings import DependentSettings


class DependentIntake(Intake):
    model: DependentSettings
    data: RegressionData
    data_type = RegressionData

    def __init__(
        self, model: DependentSettings, data: RegressionData, source: Source, whole: RegressionData | None = None
    ) -> None:
        super().__init__(model, data, source, whole)
        self.column = data.response.columns[0]
        self.design, self.weights_design = (model._design(formula, self.whole.frame) for formula in model._formulas())
        for design in (self.design, self.weights_design):
            if INTERCEPT not in design.terms:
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

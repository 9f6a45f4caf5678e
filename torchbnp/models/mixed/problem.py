"""The model bound to its measurements."""

from collections.abc import Mapping
from typing import Any

import torch
from pyro.distributions import Normal
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.panel import Panel
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.modelling.source import Source
from torchbnp.modelling.zero_mean_fit import law_dimensions, law_mixture, law_scalars, spreads_and_correlations
from torchbnp.models.mixed.designs import Designs
from torchbnp.models.mixed.intake import FixedEffectsIntake, MixedIntake
from torchbnp.models.mixed.kernel import MixedKernel
from torchbnp.models.mixed.settings import MixedSettings
from torchbnp.zero_mean.base import ZeroMeanLaw
from torchbnp.zero_mean.build import build_law

DIRICHLET_ERROR_SCALE = 0.1

DIMENSIONS = {"coefficients": ("term",), "subjects": ("subject", "effect")}
DIMENSIONS = DIMENSIONS | law_dimensions("effects", "effect") | law_dimensions("errors", "error")


class FixedEffectsProblem(FixedEffectsIntake, Problem):
    def to_user(self, coefficients: Tensor) -> Tensor:
        of_standard_terms = self.column.scale * coefficients + self.column.centre * torch.from_numpy(self.constant)
        return of_standard_terms @ torch.tensor(self.fixed.to_user).T

    def prior_distributions(self) -> dict[str, Any]:
        coefficients = Normal(torch.from_numpy(0 * self.constant), self.model.coefficient_sd).to_event(1)
        return super().prior_distributions() | {"coefficients": coefficients}

    def coefficient_scalars(self, record: Mapping[str, Tensor]) -> Named:
        coefficients = self.to_user(record["coefficients"])
        return {f"coefficient[{term}]": coefficients[..., j] for j, term in enumerate(self.fixed.terms)}

    @property
    def errors_to_user(self) -> Tensor:
        return torch.full((1, 1), self.column.scale, dtype=torch.float64)

    def errors_law(self) -> ZeroMeanLaw:
        return build_law(
            self.model.errors, torch.ones(1, dtype=torch.float64), self.model.truncation, DIRICHLET_ERROR_SCALE
        )


class MixedProblem(MixedIntake, FixedEffectsProblem):
    dimensions = DIMENSIONS

    def __init__(self, model: MixedSettings, data: Panel, source: Source, whole: Panel | None = None) -> None:
        super().__init__(model, data, source, whole)
        self.effects_to_user = torch.from_numpy(self.column.scale * self.random.to_user)

    def designs(self, data: Panel) -> Designs:
        fixed, random = (torch.from_numpy(design.matrix(data.frame)) for design in (self.fixed, self.random))
        return Designs.of(
            fixed, random, torch.from_numpy(data.subject), len(data.subjects), torch.from_numpy(self.constant)
        )

    def response(self, data: Panel) -> Tensor:
        return torch.from_numpy(self.column.to_standard(data.response.recorded[:, 0]))

    def kernel(self, adaptive: Adaptive | None = None) -> MixedKernel:
        model, units = self.model, torch.from_numpy(2 - self.random.intercept)
        effects = build_law(model.effects, units, model.truncation)
        response, designs = self.response(self.data)[None], self.designs(self.data)
        return MixedKernel(response, designs, effects, self.errors_law(), model.coefficient_sd)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        scalars = self.coefficient_scalars(record)
        scalars["residual_sd"] = law_mixture(record, "errors", self.errors_to_user).covariance()[..., 0, 0].sqrt()
        effects = law_mixture(record, "effects", self.effects_to_user)
        scalars |= spreads_and_correlations(effects, self.random.terms, "effect_")
        return scalars | law_scalars(record, ("effects", "errors"))

    def coordinates(self) -> dict[str, Any]:
        effects = self.random.terms
        return {"term": self.fixed.terms, "subject": self.data.subjects, "effect": effects, "other_effect": effects}

    def simulated_values(self, kernel: MixedKernel, state: Any) -> Floats:
        return as_recorded((self.column,), kernel.response)

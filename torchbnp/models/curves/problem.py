"""The model bound to its measurements."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from pyro.distributions import Normal
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.components.covariances import covariance_of
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.design import INTERCEPT
from torchbnp.data.structures.panel import Panel
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem
from torchbnp.modelling.source import Source
from torchbnp.models.curves.intake import CurvesIntake
from torchbnp.models.curves.kernel import CurvesKernel
from torchbnp.models.curves.ops.blocks.reference import Blocks
from torchbnp.models.curves.prior import Prior
from torchbnp.models.curves.settings import CurvesSettings
from torchbnp.zero_mean.base import half_t_covariances

SPREAD_DF = 4

DIMENSIONS = {
    "spline": ("basis",),
    "coefficients": ("term", "parameter"),
    "subjects": ("subject", "parameter"),
    "whitening": ("parameter", "other_parameter"),
}


class CurvesProblem(CurvesIntake, Problem):
    dimensions = DIMENSIONS

    def __init__(self, model: CurvesSettings, data: Panel, source: Source, whole: Panel | None = None) -> None:
        super().__init__(model, data, source, whole)
        # In the user's units, a parameter is shift + scale × its standard value.
        units = {} if model.errors == "common_variance" else {"log_variance": (2 * math.log(self.column.scale), 1.0)}
        units |= {f"log_{name}_rate": (-2 * math.log(unit), 1.0) for name, unit in self.layout.units.items()}
        units |= {"level": (0.0, self.column.scale), "slope": (0.0, self.column.scale / self.layout.half_range)}
        self.parameters = list(units)
        self.shift, self.scale = torch.tensor(list(units.values()), dtype=torch.float64).T

    def basis(self, positions: Floats) -> Tensor:
        return torch.from_numpy(self.layout.columns(positions))

    def kernel(self, adaptive: Adaptive | None = None) -> CurvesKernel:
        return self.kernel_of(self.data)

    def kernel_of(self, data: Panel) -> CurvesKernel:
        response, subject = torch.from_numpy(data.standard)[None], torch.from_numpy(data.subject)
        design = self.basis(data.frame[self.model.position].to_numpy())
        counts = subject.bincount(minlength=len(data.subjects)).double()
        blocks = Blocks.of(data.subject, *self.layout.correlated(data))
        return CurvesKernel(response, design, subject, counts, blocks, self._prior())

    def _prior(self) -> Prior:
        model, priors, size = self.model, self.model.priors, len(self.parameters)
        covariates, common = torch.from_numpy(self.design.matrix(self.subjects)), model.errors == "common_variance"
        mean = covariates.new_zeros(covariates.shape[1], size)
        mean[self.design.terms.index(INTERCEPT), 0] = 0 if common else priors.log_variance
        sd = mean.new_tensor([priors.log_sd] * (size - 2) + [priors.coefficient_sd] * 2).expand_as(mean)
        identity = torch.eye(model.basis, dtype=mean.dtype)
        return Prior(
            covariates, mean, sd, half_t_covariances(mean.new_full((size,), priors.spread), SPREAD_DF),
            identity.diff(2, 0)[:, 1:-1], priors.penalty, self.layout.nugget,
            (priors.log_variance, priors.log_sd) if common else None,
        )  # fmt: skip

    def coefficients(self, standard: Tensor) -> Named:
        """In the user's units. The intercepts of the level and slope mean nothing apart from the spline."""
        values = torch.tensor(self.design.to_user) @ standard * self.scale
        return {
            f"{name}, {term}": values[..., i, j] + (term == INTERCEPT) * self.shift[j]
            for j, name in enumerate(self.parameters)
            for i, term in enumerate(self.design.terms)
            if term != INTERCEPT or name.startswith("log_")
        }

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        log_variance = record["log_variance"] if "log_variance" in record else record["subjects"][..., 0].mean(-1)
        scalars = {"residual_sd": self.column.scale * (log_variance / 2).exp()}
        if isinstance(self.layout.nugget, ScalarPrior):
            scalars["nugget"] = record["nugget"]
        spreads = covariance_of(record["whitening"]).diagonal(dim1=-2, dim2=-1).sqrt() * self.scale
        scalars |= {f"sd[{name}]": spreads[..., j] for j, name in enumerate(self.parameters)}
        scalars |= {
            f"coefficient[{name}]": values for name, values in self.coefficients(record["coefficients"]).items()
        }
        return scalars | {"log_penalty": record["penalty"].log()}

    def coordinates(self) -> dict[str, Any]:
        parameters = dict.fromkeys(DIMENSIONS["whitening"], self.parameters)
        return {"term": self.design.terms, "subject": self.data.subjects} | parameters

    def prior_distributions(self) -> dict[str, Any]:
        prior = self._prior()
        return super().prior_distributions() | {"coefficients": Normal(prior.mean, prior.sd).to_event(2)}

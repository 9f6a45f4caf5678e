"""The model bound to its measurements."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro.distributions import Normal
from torch import Tensor

from torchbnp.components.covariances import covariance_of
from torchbnp.data.reading.dates import with_dates_as_years
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.design import INTERCEPT, Design
from torchbnp.data.structures.panel import Panel, read_panel
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem
from torchbnp.modelling.source import Source
from torchbnp.models.curves.kernel import CurvesKernel
from torchbnp.models.curves.layout import Layout
from torchbnp.models.curves.prior import Prior
from torchbnp.models.curves.settings import CurvesSettings
from torchbnp.named import Named
from torchbnp.zero_mean.base import half_t_covariances

SPREAD_DF = 4

DIMENSIONS = {
    "spline": ("basis",),
    "coefficients": ("term", "parameter"),
    "subjects": ("subject", "parameter"),
    "whitening": ("parameter", "other_parameter"),
}


class CurvesProblem(Problem):
    model: CurvesSettings
    data: Panel
    data_type = Panel
    dimensions = DIMENSIONS

    def __init__(self, model: CurvesSettings, data: Panel, source: Source, whole: Panel | None = None) -> None:
        super().__init__(model, data, source, whole)
        self.layout = Layout.of(model, self.whole)
        self.column = data.response.columns[0]
        first_rows = np.unique(self.whole.subject, return_index=True)[1]
        self.subjects = self.whole.frame.iloc[first_rows][model._covariates()].reset_index(drop=True)
        self.design = Design.of(model.formula, self.subjects)
        if INTERCEPT not in self.design.terms:
            raise InputError(f"the formula '{model.formula}' needs its intercept")

        # In the user's units, a parameter is shift + scale × its standard value.
        units = {} if model.errors == "common_variance" else {"log_variance": (2 * math.log(self.column.scale), 1.0)}
        units |= {f"log_{name}_rate": (-2 * math.log(unit), 1.0) for name, unit in self.layout.units.items()}
        units |= {"level": (0.0, self.column.scale), "slope": (0.0, self.column.scale / self.layout.half_range)}
        self.parameters = list(units)
        self.shift, self.scale = torch.tensor(list(units.values()), dtype=torch.float64).T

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

    def kernel(self, adaptive: Adaptive | None = None) -> CurvesKernel:
        return self.kernel_of(self.data)

    def kernel_of(self, data: Panel) -> CurvesKernel:
        response, subject = torch.from_numpy(data.standard)[None], torch.from_numpy(data.subject)
        design = self.layout.columns(data.frame[self.model.position].to_numpy())
        counts = subject.bincount(minlength=len(data.subjects)).double()
        return CurvesKernel(response, design, subject, counts, self.layout.blocks(data), self._prior())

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

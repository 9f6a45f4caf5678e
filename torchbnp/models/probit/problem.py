"""The model bound to its observations."""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.components.bases import IndependentBase
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.means import CommonMeans
from torchbnp.components.mixture_kernel import MixtureKernel
from torchbnp.components.regression import JeffreysRegression, Layout, RegressionFamily
from torchbnp.data.structures.columns import Floats
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.modelling.source import Source
from torchbnp.models.probit.data import Observations
from torchbnp.models.probit.intake import ProbitIntake
from torchbnp.models.probit.kernel import ParametricKernel
from torchbnp.models.probit.mixture_kernel import PassesKernel
from torchbnp.models.probit.priors import outcome_priors
from torchbnp.models.probit.settings import ProbitSettings
from torchbnp.models.probit.table_kernel import TableKernel
from torchbnp.ops.rows.layout import Rows
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import scalar_names
from torchbnp.weights.sticks import BetaSticks, is_dirichlet

DIMENSIONS = {
    "base_mean": ("coefficient",),
    "base_covariance": ("coefficient", "other_coefficient"),
    "covariance_scale": ("outcome", "other_outcome"),
    "log_weights": ("component",),
    "coefficients": ("component", "coefficient"),
    "covariances": ("component", "outcome", "other_outcome"),
    "cutoffs": ("cutoff",),
}


class ProbitProblem(ProbitIntake, Problem):
    dimensions = DIMENSIONS

    def __init__(self, model: ProbitSettings, data: Observations, source: Source, whole: Any = None) -> None:
        super().__init__(model, data, source, whole)
        self.columns = data.outcomes.columns
        self.coefficients = [
            (c.name, term) for c, design in zip(self.columns, data.designs, strict=True) for term in design.terms
        ]
        places = [(j, place) for j, design in enumerate(data.designs) for place in data.places(design)]
        outcome, term = torch.tensor(places).T
        self.layout = Layout(outcome, term, len(self.columns), len(data.terms))
        # The numbers of levels of the outcomes whose inner cut-offs are free.
        self.free = {j: len(c.labels) for j, c in enumerate(self.columns) if len(c.labels) > 3 and not model.weights}

    def kernel(self, adaptive: Adaptive | None = None) -> Kernel:
        kernel = self._latent_kernel(adaptive)
        are_two_ordinals = [len(column.labels) > 2 for column in self.columns] == [True, True]
        if (
            not adaptive
            and are_two_ordinals
            and isinstance(kernel, MixtureKernel)
            and type(kernel.weights) is BetaSticks
        ):
            cutoffs = [torch.from_numpy(column.edges[1:-1]) for column in self.columns]
            return TableKernel.of(kernel.weights, self._family(), cutoffs) or kernel
        return kernel

    def prior_distributions(self) -> dict[str, Any]:
        """The Jeffreys prior is no distribution."""
        if self.model.priors.kind == "jeffreys":
            return {}
        return super().prior_distributions() | self._family().prior_distributions()

    def prior_records(self, draws: int, rng: Generator) -> Named:
        return self._latent_kernel().record(self._prior_state(draws, rng))

    def _prior_state(self, draws: int, rng: Generator) -> Any:
        if self.model.priors.kind == "jeffreys":
            raise InputError("nothing can be simulated from the Jeffreys prior, which is improper; use priors: proper")
        return self._latent_kernel().sample_prior(draws, rng)

    def simulate_prior(self, draws: int, rng: Generator) -> Floats:
        state = self._prior_state(draws, rng)
        values = state.members.values
        recorded = as_recorded(self.columns, values.mT)
        for j in self.free:
            recorded[..., j] = torch.searchsorted(state.cutoffs[j], values[:, j].contiguous()).numpy()
        return recorded

    def to_user(self, coefficients: Tensor) -> Tensor:
        """From the standard scale, along the last axis."""
        matrix, offset = self._to_user
        return coefficients @ matrix.T + offset

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        names = scalar_names(self.model.weights) if self.model.weights else []
        scalars = {name: record[name] for name in names if name in record}
        overall = self.to_user((record["log_weights"].exp()[..., None] * record["coefficients"]).sum(-2))
        scalars |= {f"coefficient[{', '.join(names)}]": overall[..., i] for i, names in enumerate(self.coefficients)}
        if self.model.weights:
            return scalars
        covariance = record["covariances"][..., 0, :, :]
        spread, columns = covariance.diagonal(dim1=-2, dim2=-1).sqrt(), list(enumerate(self.columns))
        for (i, first), (j, second) in combinations(columns, 2):
            scalars[f"correlation[{first.name}, {second.name}]"] = (
                covariance[..., i, j] / spread[..., i] / spread[..., j]
            )
        scalars |= {f"residual_sd[{c.name}]": c.scale * spread[..., j] for j, c in columns if len(c.labels) != 2}
        return scalars | {f"cutoff[{name}]": record["cutoffs"][..., i] for i, name in enumerate(self._cutoff_names)}

    def to_dataset(self, draws: Named) -> xr.Dataset:
        if self.model.ordered_weights:
            order, draws = draws["log_weights"].argsort(dim=2, descending=True), dict(draws)
            for name in ("log_weights", "coefficients", "covariances"):
                draws[name] = draws[name].take_along_dim(order.reshape(*order.shape, *[1] * (draws[name].dim() - 3)), 2)
        return super().to_dataset(draws)

    def coordinates(self) -> dict[str, Any]:
        outcomes, terms = list(self.model.outcomes), [", ".join(each) for each in self.coefficients]
        labels = {"outcome": outcomes, "other_outcome": outcomes, "coefficient": terms, "other_coefficient": terms}
        return labels | {"cutoff": self._cutoff_names}

    @property
    def _cutoff_names(self) -> list[str]:
        columns = [self.columns[j] for j in self.free]
        return [f"{c.name}, {c.labels[r]}|{c.labels[r + 1]}" for c in columns for r in range(1, len(c.labels) - 2)]

    @cached_property
    def _to_user(self) -> tuple[Tensor, Tensor]:
        pairs = list(zip(self.columns, self.data.designs, strict=True))
        matrix = torch.block_diag(*(torch.from_numpy(column.scale * design.to_user) for column, design in pairs))
        return matrix, torch.from_numpy(np.concatenate([column.centre * design.intercept for column, design in pairs]))

    def _latent_kernel(self, adaptive: Adaptive | None = None) -> ParametricKernel | MixtureKernel:
        model, outcomes = self.model, self.data.outcomes
        if not model.weights:
            levels = torch.from_numpy(np.nan_to_num(outcomes.recorded, nan=-1)).long()
            return ParametricKernel(self._family(), {j: levels[None, :, j] for j in self.free}, self.free)
        max_level = adaptive.max_level if adaptive else None
        weights = build_weights(model.weights, model.truncation_method, model.truncation, len(outcomes), max_level)
        if is_dirichlet(weights):
            return PassesKernel(weights, self._family(), len(outcomes))
        return MixtureKernel(weights, self._family(), len(outcomes))

    def coefficient_prior(self) -> tuple[Tensor, Tensor]:
        """The mean and sd of each standard coefficient."""
        intercepts = torch.from_numpy(np.concatenate([design.intercept for design in self.data.designs]))
        intercept, sd, _ = intercepts.new_tensor(outcome_priors(self.model.priors, self.data))[self.layout.outcome].T
        return intercept * intercepts, sd

    def _family(self) -> RegressionFamily:
        data, priors, learned = self.data, self.model.priors, self.model.hyperpriors
        terms = data.matrix(data.covariates)
        lower, upper = (torch.from_numpy(np.hstack([terms, bound]).T)[None] for bound in data.outcomes.intervals())
        rows = Rows.from_bounds(lower, upper, torch.zeros(len(data), dtype=torch.int64), 1)

        binary, size = torch.tensor([len(column.labels) == 2 for column in self.columns]), len(self.coefficients)
        centre, sd = self.coefficient_prior()
        variance, error_variance = sd**2, lower.new_tensor([own.variance for own in outcome_priors(priors, data)])
        means = IndependentBase(CommonMeans(centre, size * variance, size + 2.0, variance), learned)
        if priors.kind == "jeffreys":
            return JeffreysRegression(
                means, CovariancePrior(0.0, math.inf, 0 * binary.double(), binary), self.layout, rows
            )
        df = priors.df or float(len(binary))
        scale = torch.where(binary, 1, df * error_variance)
        covariances = CovariancePrior(df, len(binary) + 2.0 if learned else math.inf, scale, binary)
        return RegressionFamily(means, covariances, self.layout, rows)

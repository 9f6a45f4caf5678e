"""The model bound to its observations."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.components.bases import IndependentBase
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.means import CommonMeans
from torchbnp.components.mixture_kernel import MixtureKernel
from torchbnp.components.regression import JeffreysRegression, Layout, RegressionFamily
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import covariates_to_dataset, stored_covariates
from torchbnp.data.structures.records import Records
from torchbnp.inference.chains import Kernel
from torchbnp.inference.settings import Adaptive
from torchbnp.inference.state import to_device
from torchbnp.modelling.fit import Results
from torchbnp.modelling.problem import Problem, Source, held_out, labelled_draws
from torchbnp.models.probit.data import Observations, read_observations
from torchbnp.models.probit.fit import ProbitFit
from torchbnp.models.probit.kernel import ParametricKernel
from torchbnp.models.probit.model import ProbitRegression
from torchbnp.models.probit.priors import outcome_priors
from torchbnp.models.probit.table_kernel import TableKernel
from torchbnp.named import Named
from torchbnp.ops.rows import Rows
from torchbnp.posterior.storage import Groups
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import PARAMETER_NAMES, truncation_method
from torchbnp.weights.sticks import BetaSticks

DIMENSIONS = {
    "base_mean": ("coefficient",),
    "base_covariance": ("coefficient", "other_coefficient"),
    "covariance_scale": ("outcome", "other_outcome"),
    "log_weights": ("component",),
    "coefficients": ("component", "coefficient"),
    "covariances": ("component", "outcome", "other_outcome"),
    "cutoffs": ("cutoff",),
}


class ProbitProblem(Problem):
    model: ProbitRegression

    def __init__(self, model: ProbitRegression, data: Observations, source: Source) -> None:
        self.model, self.data, self.source = model, data, source
        self.columns = data.outcomes.columns
        self.coefficients = [
            (c.name, term) for c, design in zip(self.columns, data.designs, strict=True) for term in design.terms
        ]
        places = [(j, data.terms.index(term)) for j, design in enumerate(data.designs) for term in design.terms]
        outcome, term = torch.tensor(places).T
        self.layout = Layout(outcome, term, len(self.columns), len(data.terms))
        # The numbers of levels of the outcomes whose inner cut-offs are free.
        self.free = {j: len(c.labels) for j, c in enumerate(self.columns) if len(c.labels) > 3 and not model.weights}

    @classmethod
    def from_table(cls, model: ProbitRegression, table: Table) -> "ProbitProblem":
        data, used, warnings = read_observations(model, table)
        return cls(model, data, replace(Source.of(table, data.outcomes.position, warnings), rows_used=used))

    @classmethod
    def from_groups(cls, model: ProbitRegression, groups: Groups, source: Source) -> "ProbitProblem":
        outcomes, covariates = Records.from_dataset(groups["observed_data"]), stored_covariates(groups["constant_data"])
        return cls(model, Observations.of(model, outcomes, covariates), source)

    def to_groups(self) -> Groups:
        covariates = covariates_to_dataset(self.data.covariates)
        return {"observed_data": self.data.outcomes.to_dataset(), "constant_data": covariates}

    def scored_values(self) -> pd.DataFrame:
        return self.data.outcomes.scored()

    def kernel(self, device: torch.device, adaptive: Adaptive | None = None) -> Kernel:
        model, outcomes, family = self.model, self.data.outcomes, self._family()
        if not model.weights:
            levels = torch.from_numpy(np.nan_to_num(outcomes.recorded, nan=-1)).long()
            return to_device(ParametricKernel(family, {j: levels[None, :, j] for j in self.free}, self.free), device)
        method = truncation_method(model.weights, model.truncation_method)
        weights = build_weights(
            model.weights, method, model.truncation, len(outcomes), adaptive.max_level if adaptive else None
        )
        tabled = None
        if not adaptive and type(weights) is BetaSticks and [len(c.labels) > 2 for c in self.columns] == [True, True]:
            tabled = TableKernel.of(weights, family, [torch.from_numpy(c.edges[1:-1]) for c in self.columns])
        return to_device(tabled or MixtureKernel(weights, family, len(outcomes)), device)

    def to_user(self, coefficients: Tensor) -> Tensor:
        """From the standard scale, along the last axis."""
        matrix, offset = self._to_user
        return coefficients @ matrix.T + offset

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        scalars = {name: record[name] for name in (*PARAMETER_NAMES, "clusters") if name in record}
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
        outcomes, terms = list(self.model.outcomes), [", ".join(each) for each in self.coefficients]
        labels = {"outcome": outcomes, "other_outcome": outcomes, "coefficient": terms, "other_coefficient": terms}
        return labelled_draws(draws, DIMENSIONS, labels | {"cutoff": self._cutoff_names})

    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> ProbitFit:
        return ProbitFit(self, posterior, sample_stats)

    def hold_out(self, fraction: float, seed: int) -> tuple["ProbitProblem", Callable[..., Results]]:
        held = held_out([np.arange(len(self.data))], len(self.data), fraction, seed)
        training = self.data.select(~held)
        source = self.source.using(training.outcomes.position)
        return type(self)(self.model, training, source), partial(
            ProbitFit._holdout_results, held=self.data.select(held)
        )

    @property
    def _cutoff_names(self) -> list[str]:
        columns = [self.columns[j] for j in self.free]
        return [f"{c.name}, {c.labels[r]}|{c.labels[r + 1]}" for c in columns for r in range(1, len(c.labels) - 2)]

    @cached_property
    def _to_user(self) -> tuple[Tensor, Tensor]:
        pairs = list(zip(self.columns, self.data.designs, strict=True))
        matrix = torch.block_diag(*(torch.from_numpy(column.scale * design.to_user) for column, design in pairs))
        return matrix, torch.from_numpy(np.concatenate([column.centre * design.intercept for column, design in pairs]))

    def _family(self) -> RegressionFamily:
        data, priors, learned = self.data, self.model.priors, self.model.hyperpriors
        terms = data.matrix(data.covariates)
        lower, upper = (torch.from_numpy(np.hstack([terms, bound]).T)[None] for bound in data.outcomes.intervals())
        rows = Rows.from_bounds(lower, upper, torch.zeros(len(data), dtype=torch.int64), 1)

        binary, size = torch.tensor([len(column.labels) == 2 for column in self.columns]), len(self.coefficients)
        intercepts = torch.from_numpy(np.concatenate([design.intercept for design in data.designs]))
        intercept, coefficient_sd, error_variance = lower.new_tensor(outcome_priors(priors, data)).T
        centre, variance = intercept[self.layout.outcome] * intercepts, coefficient_sd[self.layout.outcome] ** 2
        means = IndependentBase(CommonMeans(centre, size * variance, size + 2.0, variance), learned)
        if priors.kind == "jeffreys":
            return JeffreysRegression(
                means, CovariancePrior(0.0, math.inf, 0 * binary.double(), binary), self.layout, rows
            )
        df = priors.df or float(len(binary))
        scale = torch.where(binary, 1, df * error_variance)
        covariances = CovariancePrior(df, len(binary) + 2.0 if learned else math.inf, scale, binary)
        return RegressionFamily(means, covariances, self.layout, rows)

"""The model bound to its measurements."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.data.reading.table import Table
from torchbnp.data.structures.design import Design
from torchbnp.data.structures.panel import Panel, read_panel
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.inference.state import to_device
from torchbnp.modelling.fit import Results
from torchbnp.modelling.problem import Problem, Source, held_out, labelled_draws
from torchbnp.modelling.zero_mean_fit import law_dimensions, law_mixture, law_scalars, spreads_and_correlations
from torchbnp.models.mixed.fit import MixedFit
from torchbnp.models.mixed.kernel import Designs, MixedKernel
from torchbnp.models.mixed.model import LinearMixedModel
from torchbnp.named import Named
from torchbnp.posterior.storage import Groups

DIRICHLET_ERROR_SCALE = 0.1

DIMENSIONS = {"coefficients": ("term",), "subjects": ("subject", "effect")}
DIMENSIONS = DIMENSIONS | law_dimensions("effects", "effect") | law_dimensions("errors", "error")


class MixedProblem(Problem):
    model: LinearMixedModel

    def __init__(self, model: LinearMixedModel, data: Panel, source: Source, whole: Panel | None = None) -> None:
        """whole: the rows that set the terms' levels and scales, if some are held out."""
        self.model, self.data, self.source = model, data, source
        self.fixed, self.random = (Design.of(formula, (whole or data).frame) for formula in (model.fixed, model.random))
        matrix, self.column = self.fixed.matrix((whole or data).frame), data.response.columns[0]
        constant = np.linalg.lstsq(matrix, np.ones(len(matrix)))[0]
        if not np.allclose(matrix @ constant, 1):
            if "dirichlet" in (model.effects.kind, model.errors.kind):
                raise InputError(f"the formula '{model.fixed}' needs an intercept, since the mixtures are centred")
            constant, self.column = 0 * constant, replace(self.column, centre=0.0)
        self.constant = torch.from_numpy(constant)
        self.effects_to_user = torch.from_numpy(self.column.scale * self.random.to_user)
        self.errors_to_user = self.constant.new_full((1, 1), self.column.scale)

    @classmethod
    def from_table(cls, model: LinearMixedModel, table: Table) -> "MixedProblem":
        mixture = (model.effects.kind, model.errors.kind) != ("gaussian", "gaussian")
        data, warnings = read_panel(table, model.response, model.subject, model._covariates(), mixture=mixture)
        problem = cls(model, data, Source.of(table, data.response.position, warnings))
        if np.bincount(data.subject).max() <= len(problem.random.terms):
            problem.source.warnings.append(
                f"No subject in column '{model.subject}' has more rows than random terms, so the data may not tell "
                "the errors from the random effects; the priors then do."
            )
        return problem

    def to_groups(self) -> Groups:
        return self.data.to_groups()

    def scored_values(self) -> pd.DataFrame:
        return self.data.response.scored()

    def designs(self, data: Panel) -> Designs:
        fixed, random = (torch.from_numpy(design.matrix(data.frame)) for design in (self.fixed, self.random))
        return Designs.of(fixed, random, torch.from_numpy(data.subject), len(data.subjects), self.constant)

    def response(self, data: Panel) -> Tensor:
        return torch.from_numpy(self.column.to_standard(data.response.recorded[:, 0]))

    def kernel(self, device: torch.device, adaptive: Adaptive | None = None) -> MixedKernel:
        model, units = self.model, torch.from_numpy(2 - self.random.intercept)
        effects = model.effects._law(units, model.truncation)
        errors = model.errors._law(units.new_ones(1), model.truncation, DIRICHLET_ERROR_SCALE)
        response, designs = self.response(self.data)[None], self.designs(self.data)
        return to_device(MixedKernel(response, designs, effects, errors, model.coefficient_sd), device)

    def to_user(self, coefficients: Tensor) -> Tensor:
        return (self.column.scale * coefficients + self.column.centre * self.constant) @ torch.tensor(
            self.fixed.to_user
        ).T

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        coefficients = self.to_user(record["coefficients"])
        scalars = {f"coefficient[{term}]": coefficients[..., j] for j, term in enumerate(self.fixed.terms)}
        scalars["residual_sd"] = law_mixture(record, "errors", self.errors_to_user).covariance()[..., 0, 0].sqrt()
        effects = law_mixture(record, "effects", self.effects_to_user)
        scalars |= spreads_and_correlations(effects, self.random.terms, "effect_")
        return scalars | law_scalars(record, ("effects", "errors"))

    def to_dataset(self, draws: Named) -> xr.Dataset:
        labels = {"term": self.fixed.terms, "subject": self.data.subjects}
        return labelled_draws(draws, DIMENSIONS, labels | dict.fromkeys(("effect", "other_effect"), self.random.terms))

    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> MixedFit:
        return MixedFit(self, posterior, sample_stats)

    def hold_out(self, fraction: float, seed: int) -> tuple["MixedProblem", Callable[..., Results]]:
        held = held_out([np.arange(len(self.data))], len(self.data), fraction, seed)
        source = self.source.using(self.data.response.position[~held])
        training = type(self)(self.model, self.data.select(~held), source, self.data)
        return training, partial(MixedFit._holdout_results, held=self.data.select(held))

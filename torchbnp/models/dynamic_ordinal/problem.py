"""The model bound to a survey."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.data.reading.counts import one_row_each
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.survey import Survey, read_survey, stored_survey
from torchbnp.distributions.settings import InverseGammaPrior
from torchbnp.errors import InputError
from torchbnp.inference.settings import Adaptive
from torchbnp.inference.state import to_device
from torchbnp.modelling.fit import Results
from torchbnp.modelling.problem import Problem, Source, held_out
from torchbnp.models.dynamic_ordinal.checks import resolve_checks
from torchbnp.models.dynamic_ordinal.fit import DynamicOrdinalFit
from torchbnp.models.dynamic_ordinal.kernel import DynamicOrdinalKernel
from torchbnp.models.dynamic_ordinal.model import DynamicOrdinalRegression
from torchbnp.models.dynamic_ordinal.prediction import HOLDOUT_COLUMNS, holdout_results
from torchbnp.models.dynamic_ordinal.priors import build_prior
from torchbnp.named import Named
from torchbnp.ops.rows import Rows
from torchbnp.posterior.storage import Groups

COARSE_WIDTH = 0.3  # on the standard scale; few components fit inside a narrower interval

DIMENSIONS = {
    "atom_persistence": ("column",),
    "atom_intercept": ("column",),
    "innovation_covariance": ("column", "other_column"),
    "covariance_scale": ("column", "other_column"),
    "log_weights": ("time", "component"),
    "means": ("time", "component", "column"),
    "covariances": ("component", "column", "other_column"),
}


class DynamicOrdinalProblem(Problem):
    model: DynamicOrdinalRegression

    def __init__(self, model: DynamicOrdinalRegression, survey: Survey, source: Source) -> None:
        self.model, self.survey, self.source = model, survey, source

    @classmethod
    def from_table(cls, model: DynamicOrdinalRegression, table: Table) -> "DynamicOrdinalProblem":
        table = one_row_each(table, model.count)
        survey, warnings = read_survey(table, model.time, model._column_types(), model.time_step, model.forecast)
        # Settings that the data rule out should fail now, not after the sampling.
        build_prior(model, survey.columns, len(survey.times))
        resolve_checks(model, survey)
        for name, start in model.thresholds_from.items():
            index = survey.index_of(name)
            if start >= survey.columns[index].grid(survey.recorded[:, index], 2)[-1]:
                raise InputError(f"thresholds_from: {start:g} is beyond the data in column '{name}'")
        return cls(model, survey, Source.of(table, survey.position, warnings + _level_warnings(model, survey)))

    @classmethod
    def from_groups(cls, model: DynamicOrdinalRegression, groups: Groups, source: Source) -> "DynamicOrdinalProblem":
        return cls(model, stored_survey(groups["observed_data"], model.time), source)

    def to_groups(self) -> Groups:
        return {"observed_data": self.survey.to_dataset()}

    def scored_values(self) -> pd.DataFrame:
        return self.survey.scored()

    def kernel(self, device: torch.device, adaptive: Adaptive | None = None) -> DynamicOrdinalKernel:
        # Neighbours in the first column are near few components, which lets the allocation skip the others.
        survey = self.survey.select(np.lexsort([self.survey.recorded[:, 0], self.survey.period]))
        lower, upper = (torch.from_numpy(bound.T)[None] for bound in survey.intervals())
        rows = Rows.from_bounds(lower, upper, torch.from_numpy(survey.period), len(survey.times))
        rows = replace(rows, coarse_columns=_coarse_columns(survey))
        return to_device(DynamicOrdinalKernel(build_prior(self.model, survey.columns, len(survey.times)), rows), device)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        priors = self.model.priors
        scalars = {name: record[name] for name in ("concentration", "clusters", "weight_persistence")}
        if not isinstance(priors.concentration, InverseGammaPrior):
            del scalars["concentration"]
        if len(set(priors.weight_persistence)) == 1:
            del scalars["weight_persistence"]

        learns_persistence = self.model.atoms == "autoregressive" and len(set(priors.atom_persistence)) == 2
        per_column = {"atom_persistence": record["atom_persistence"]} if learns_persistence else {}
        per_column["atom_intercept"] = record["atom_intercept"]
        per_column["innovation_variance"] = record["innovation_covariance"].diagonal(dim1=-2, dim2=-1)
        per_column["covariance_scale"] = record["covariance_scale"].diagonal(dim1=-2, dim2=-1)
        for name, values in per_column.items():
            scalars |= {f"{name}[{column.name}]": values[..., j] for j, column in enumerate(self.survey.columns)}
        return scalars

    def to_dataset(self, draws: Named) -> xr.Dataset:
        dimensions = dict(DIMENSIONS)
        if self.model.atoms == "common":
            draws, dimensions["means"] = draws | {"means": draws["means"][:, :, 0]}, ("component", "column")
        names = [column.name for column in self.survey.columns]
        variables = {name: (("chain", "draw", *dimensions.get(name, ())), v.numpy()) for name, v in draws.items()}
        return xr.Dataset(variables, {"time": self.survey.times, "column": names, "other_column": names})

    def make_fit(self, posterior: xr.Dataset, sample_stats: xr.Dataset) -> DynamicOrdinalFit:
        return DynamicOrdinalFit(self, posterior, sample_stats)

    def hold_out(self, fraction: float, seed: int) -> tuple["DynamicOrdinalProblem", Callable[..., Results]]:
        """Holds out that share of each period's rows with a response. The scales stay those of all the data."""
        if taken := set(self.model._column_names()) & set(HOLDOUT_COLUMNS):
            raise InputError(
                f"the hold-out table needs the name '{min(taken)}'; rename that column, or set holdout to null"
            )
        answered = ~np.isnan(self.survey.recorded[:, -1])
        strata = [np.flatnonzero(rows & answered) for _, rows in self.survey.groups() if rows.any()]
        held = held_out(strata, len(self.survey), fraction, seed)
        kept = self.survey.select(~held)
        training = type(self)(self.model, kept, self.source.using(kept.position))
        return training, partial(holdout_results, self.survey.select(held))


def _coarse_columns(survey: Survey) -> tuple[int, ...]:
    lower, upper = survey.intervals()
    widths = upper - lower
    return tuple(np.flatnonzero((widths.min(0) > 0) & (np.median(widths, 0) > COARSE_WIDTH)).tolist())


def _level_warnings(model: DynamicOrdinalRegression, survey: Survey) -> list[str]:
    """Stages are numbered from 0 or 1, so inferred levels that start later have probably lost the immature one."""
    first, *_ = labels = survey.columns[-1].labels
    if model.levels or isinstance(first, str) or first % 10 in (0, 1):
        return []
    return [
        f"The levels of '{model.response}' are taken from the data as {', '.join(map(str, labels))}, so the ogive and "
        f"the thresholds are for passing level {first}. If an earlier level exists but was not seen, list it in "
        "model.levels."
    ]

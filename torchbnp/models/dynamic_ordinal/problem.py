"""The model bound to a survey."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.survey import Survey
from torchbnp.distributions.scalar_priors import bounded_prior
from torchbnp.distributions.settings import ScalarPrior
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.problem import Problem, as_recorded
from torchbnp.models.dynamic_ordinal.intake import DynamicOrdinalIntake
from torchbnp.models.dynamic_ordinal.kernel import DynamicOrdinalKernel, State
from torchbnp.models.dynamic_ordinal.priors import build_hauls, build_prior
from torchbnp.ops.rows.layout import Rows

COARSE_WIDTH = 0.3  # on the standard scale; few components fit inside a narrower interval

DIMENSIONS = {
    "atom_persistence": ("column",),
    "atom_intercept": ("column",),
    "innovation_covariance": ("column", "other_column"),
    "covariance_scale": ("column", "other_column"),
    "haul_covariance": ("column", "other_column"),
    "log_weights": ("time", "component"),
    "means": ("time", "component", "column"),
    "covariances": ("component", "column", "other_column"),
}


class DynamicOrdinalProblem(DynamicOrdinalIntake, Problem):
    def kernel(self, adaptive: Adaptive | None = None) -> DynamicOrdinalKernel:
        survey = self.data.select(self._order)
        lower, upper = (torch.from_numpy(bound.T)[None] for bound in survey.intervals())
        rows = Rows.from_bounds(lower, upper, torch.from_numpy(survey.period), len(survey.times))
        rows = replace(rows, coarse_columns=_coarse_columns(survey))
        hauls = (
            None if survey.haul is None else build_hauls(self.model, survey.columns, torch.from_numpy(survey.units()))
        )
        return DynamicOrdinalKernel(build_prior(self.model, survey.columns, len(survey.times)), rows, hauls=hauls)

    def scalars(self, record: Mapping[str, Tensor]) -> Named:
        priors = self.model.priors
        scalars = {name: record[name] for name in ("concentration", "clusters", "weight_persistence")}
        if not isinstance(priors.concentration, ScalarPrior):
            del scalars["concentration"]
        if _is_fixed(priors.weight_persistence):
            del scalars["weight_persistence"]

        learns_persistence = self.model.atoms == "autoregressive" and not _is_fixed(priors.atom_persistence)
        per_column = {"atom_persistence": record["atom_persistence"]} if learns_persistence else {}
        per_column["atom_intercept"] = record["atom_intercept"]
        per_column["innovation_variance"] = record["innovation_covariance"].diagonal(dim1=-2, dim2=-1)
        per_column["covariance_scale"] = record["covariance_scale"].diagonal(dim1=-2, dim2=-1)
        if "haul_covariance" in record:
            per_column["haul_variance"] = record["haul_covariance"].diagonal(dim1=-2, dim2=-1)
        for name, values in per_column.items():
            scalars |= {f"{name}[{column.name}]": values[..., j] for j, column in enumerate(self.data.columns)}
        return scalars

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:  # type: ignore[override]
        return DIMENSIONS | ({"means": ("component", "column")} if self.model.atoms == "common" else {})

    def to_dataset(self, draws: Named) -> xr.Dataset:
        return super().to_dataset(draws | {"means": draws["means"][:, :, 0]} if self.model.atoms == "common" else draws)

    def coordinates(self) -> dict[str, Any]:
        return {"time": self.data.times} | super().coordinates()

    def prior_distributions(self) -> dict[str, Any]:
        prior = build_prior(self.model, self.data.columns, len(self.data.times))
        found = super().prior_distributions() | prior.covariances.prior_distributions()
        for name in ("weight_persistence", "atom_persistence"):
            if not _is_fixed(given := getattr(self.model.priors, name)):
                found[f"priors.{name}"] = bounded_prior(given, prior.means.intercept_mean)
        return found | {"atom_intercept": prior.means.intercept_prior()}

    def simulated_values(self, kernel: DynamicOrdinalKernel, state: State) -> Floats:
        return as_recorded(self.data.columns, kernel.values_of(state).mT[:, np.argsort(self._order)])

    @property
    def _order(self) -> NDArray[np.int64]:
        """Neighbours in the first column are near few components, which lets the allocation skip the others."""
        return np.lexsort([self.data.recorded[:, 0], self.data.period])


def _is_fixed(persistence: tuple[float, float] | ScalarPrior) -> bool:
    return isinstance(persistence, tuple) and persistence[0] == persistence[1]


def _coarse_columns(survey: Survey) -> tuple[int, ...]:
    lower, upper = survey.intervals()
    widths = upper - lower
    return tuple(np.flatnonzero((widths.min(0) > 0) & (np.median(widths, 0) > COARSE_WIDTH)).tolist())

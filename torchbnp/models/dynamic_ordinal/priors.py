"""The prior, on the standard scale, from the defaults and the user's overrides."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.means import AutoregressiveMeans, CommonMeans
from torchbnp.data.structures.columns import Column, overridden
from torchbnp.distributions.settings import InverseGammaPrior
from torchbnp.models.dynamic_ordinal.hauls import Hauls
from torchbnp.models.dynamic_ordinal.intake import components_of
from torchbnp.models.dynamic_ordinal.settings import DynamicOrdinalSettings
from torchbnp.weights.autoregressive import AutoregressiveWeights

HAUL_VARIANCE = 0.05


@dataclass(frozen=True)
class Prior:
    weights: AutoregressiveWeights
    means: CommonMeans
    covariances: CovariancePrior


def build_hauls(model: DynamicOrdinalSettings, columns: Sequence[Column], haul: Tensor) -> Hauls:
    """haul: of each row, from 0. By default Ω has a prior mean of a twentieth of each column's (range / 4)²."""
    size = len(columns)
    variances = torch.full((size,), HAUL_VARIANCE, dtype=torch.float64)
    scale = overridden(variances, model.priors.haul_variance or {}, columns, 2).diag()
    firsts = torch.nn.functional.pad(haul.bincount().cumsum(0), (1, 0))
    return Hauls(haul, haul.argsort(stable=True), firsts, len(firsts) - 1, size + 2.0, scale)


def build_prior(model: DynamicOrdinalSettings, columns: Sequence[Column], periods: int) -> Prior:
    """By default m, the innovations and the components each account for a third of a column's (range / 4)²."""
    priors, size = model.priors, len(columns)
    binary = torch.tensor([len(column.labels) == 2 for column in columns])
    # A binary column's variance within components is fixed at 1, so its other two parts are 1 as well.
    third = torch.where(binary, 3, 1).double() / 3
    centre = torch.zeros_like(third)

    innovation_df = priors.innovation_df or size + 2.0
    means = CommonMeans(
        intercept_mean=overridden(centre, priors.intercept_mean, columns, 1),
        intercept_variance=overridden(third, priors.intercept_variance, columns, 2),
        innovation_df=innovation_df,
        innovation_scale=overridden(third, priors.innovation_variance, columns, 2) * (innovation_df - size - 1),
    )
    if model.atoms == "autoregressive":
        means = AutoregressiveMeans(
            **vars(means),
            periods=periods,
            persistence=priors.atom_persistence,
            initial_mean=overridden(centre, priors.initial_mean, columns, 1),
            initial_variance=overridden(2 * third, priors.initial_variance, columns, 2),
        )
    df = priors.covariance_df or size + 2.0
    scale_mean = overridden(third, priors.component_variance, columns, 2) * (df - size - 1)
    covariances = CovariancePrior(df, priors.scale_df or size + 2.0, scale_mean, binary)

    given = priors.concentration
    concentration = (given.shape, given.scale) if isinstance(given, InverseGammaPrior) else given
    components = components_of(model)
    return Prior(
        AutoregressiveWeights(periods, components, concentration, priors.weight_persistence), means, covariances
    )

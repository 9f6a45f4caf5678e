"""From a user's settings to a distribution with mean zero."""

from torch import Tensor

from torchbnp.weights.conjugate import ConjugateSticks
from torchbnp.zero_mean.base import NormalLaw, ZeroMeanLaw, half_t_covariances
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.clustered import ClusteredLaw
from torchbnp.zero_mean.constrained import ConstrainedLaw
from torchbnp.zero_mean.settings import Distribution


def build_law(settings: Distribution, units: Tensor, truncation: int, dirichlet_scale: float = 1.0) -> ZeroMeanLaw:
    """units: the standard deviation with which each column would explain the whole response."""
    spreads = units * (settings.scale or 1.0)
    if settings.components and settings.probability:
        covariances, spread = half_t_covariances(spreads, 4), half_t_covariances(spreads / 4, 4)
        return ConstrainedLaw(settings.components, settings.probability, covariances, spread)
    if settings.concentration and settings.smoothness:
        weights = ConjugateSticks({"concentration": settings.concentration, "discount": 0.0}, truncation, False)
        return CentredLaw(weights, settings.smoothness, settings.scale or dirichlet_scale)
    return NormalLaw(half_t_covariances(spreads))


def build_effects(settings: Distribution, units: Tensor, truncation: int) -> ZeroMeanLaw:
    """As `build_law`, with a Dirichlet process that takes any number of columns."""
    law = build_law(settings, units, truncation)
    if not isinstance(law, CentredLaw):
        return law
    return ClusteredLaw(half_t_covariances(units * law.scale), law.weights, law.smoothness)

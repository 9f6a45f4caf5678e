"""From a user's settings to truncated weights."""

from torchbnp.weights.base import TruncatedWeights
from torchbnp.weights.custom import CustomSticks
from torchbnp.weights.finite import FiniteDirichlet
from torchbnp.weights.jumps import CompoundPoisson, FergusonKlass
from torchbnp.weights.levels import resolve_weights
from torchbnp.weights.random_size import EpsilonSticks, FiniteMixture
from torchbnp.weights.settings import Method, StickWeights, Weights
from torchbnp.weights.sticks import BetaSticks, GeometricSticks


def build_weights(
    settings: Weights | StickWeights, method: Method | None, level: int | None, rows: int, max_level: int | None = None
) -> TruncatedWeights:
    """The weights' prior, with its updates.

    method, level: the truncation's, or None for the defaults.
    rows: the number that `expected_clusters` refers to.
    max_level: that of an adaptive truncation.
    """
    parameters, method, level = resolve_weights(settings, method, level, rows, max_level)
    if isinstance(settings, StickWeights):
        return CustomSticks(parameters, level, method == "renormalised", settings)
    if settings.kind == "finite_mixture":
        return FiniteMixture(parameters, level)
    if settings.epsilon:
        return EpsilonSticks(parameters, level, False, settings.epsilon)
    if method in ("renormalised", "stick_breaking"):
        sticks = GeometricSticks if settings.kind == "geometric" else BetaSticks
        return sticks(parameters, level, method == "renormalised")
    if method == "finite_dirichlet":
        return FiniteDirichlet(parameters, level)
    return (FergusonKlass if method == "ferguson_klass" else CompoundPoisson)(parameters, level)

"""Bayesian nonparametric inference with batched PyTorch chains."""

import importlib.util
from typing import TYPE_CHECKING, Any

from torchbnp.base.caches import redirect_unwritable_caches
from torchbnp.base.host_blas import shield_pytorch
from torchbnp.base.imports import quick_imports
from torchbnp.base.version import __version__ as __version__

redirect_unwritable_caches()
shield_pytorch()

if TYPE_CHECKING:
    from torchbnp.base.errors import InputError
    from torchbnp.components.settings import Component
    from torchbnp.estimator import MixtureEstimator as MixtureEstimator  # not in __all__, since it needs an extra
    from torchbnp.experiment.sources import example_data
    from torchbnp.modelling.comparison import compare
    from torchbnp.modelling.exchange_files import read_datras
    from torchbnp.modelling.loading import load
    from torchbnp.models.constrained.model import MeanConstrainedMixture
    from torchbnp.models.curves.model import HierarchicalCurves
    from torchbnp.models.dependent.model import DensityRegression
    from torchbnp.models.dynamic_ordinal.model import DynamicOrdinalRegression
    from torchbnp.models.maturity.model import MaturityOgive
    from torchbnp.models.mixed.model import LinearMixedModel
    from torchbnp.models.mixed.regression.model import Regression
    from torchbnp.models.mixture.model import Mixture
    from torchbnp.models.probit.model import ProbitRegression
    from torchbnp.models.switching.model import MarkovSwitchingRegression
    from torchbnp.models.trend.model import TrendModel
    from torchbnp.weights.clusters import expected_clusters, parameters_for_clusters
    from torchbnp.weights.correlations import distribution_correlation, stick_correlation, weight_correlation
    from torchbnp.weights.truncation import truncation_error_bound, truncation_level

__all__ = [
    "Component",
    "DensityRegression",
    "DynamicOrdinalRegression",
    "HierarchicalCurves",
    "InputError",
    "LinearMixedModel",
    "MarkovSwitchingRegression",
    "MaturityOgive",
    "MeanConstrainedMixture",
    "Mixture",
    "ProbitRegression",
    "Regression",
    "TrendModel",
    "compare",
    "distribution_correlation",
    "example_data",
    "expected_clusters",
    "load",
    "parameters_for_clusters",
    "read_datras",
    "stick_correlation",
    "truncation_error_bound",
    "truncation_level",
    "weight_correlation",
]

# Imported on first use, so that the command can report a mistake without waiting for PyTorch.
_HOMES = {
    "Component": "components.settings",
    "DensityRegression": "models.dependent.model",
    "DynamicOrdinalRegression": "models.dynamic_ordinal.model",
    "HierarchicalCurves": "models.curves.model",
    "InputError": "base.errors",
    "MarkovSwitchingRegression": "models.switching.model",
    "LinearMixedModel": "models.mixed.model",
    "MeanConstrainedMixture": "models.constrained.model",
    "TrendModel": "models.trend.model",
    "MaturityOgive": "models.maturity.model",
    "Mixture": "models.mixture.model",
    "MixtureEstimator": "estimator",
    "ProbitRegression": "models.probit.model",
    "Regression": "models.mixed.regression.model",
    "compare": "modelling.comparison",
    "distribution_correlation": "weights.correlations",
    "example_data": "experiment.sources",
    "expected_clusters": "weights.clusters",
    "load": "modelling.loading",
    "parameters_for_clusters": "weights.clusters",
    "read_datras": "modelling.exchange_files",
    "stick_correlation": "weights.correlations",
    "truncation_error_bound": "weights.truncation",
    "truncation_level": "weights.truncation",
    "weight_correlation": "weights.correlations",
}


def __getattr__(name: str) -> Any:
    if name in ("extend", "testing"):
        return importlib.import_module(f"torchbnp.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchbnp' has no attribute '{name}'")
    with quick_imports():
        return getattr(importlib.import_module(f"torchbnp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "MixtureEstimator"] if importlib.util.find_spec("sklearn") else __all__

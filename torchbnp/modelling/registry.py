"""From a `kind` to its model. Imports nothing slow."""

import importlib
from typing import Any

from torchbnp.base.errors import InputError
from torchbnp.base.extensions import defined_kinds, find_kind, unknown_kind
from torchbnp.modelling.settings import ModelSettings

# Each kind's package under torchbnp.models, and its class.
SHIPPED = {
    "dynamic_ordinal": ("dynamic_ordinal", "DynamicOrdinalRegression"),
    "maturity": ("maturity", "MaturityOgive"),
    "mixture": ("mixture", "Mixture"),
    "markov_switching": ("switching", "MarkovSwitchingRegression"),
    "probit": ("probit", "ProbitRegression"),
    "mixed": ("mixed", "LinearMixedModel"),
    "regression": ("mixed.regression", "Regression"),
    "mean_constrained": ("constrained", "MeanConstrainedMixture"),
    "trend": ("trend", "TrendModel"),
    "curves": ("curves", "HierarchicalCurves"),
    "density_regression": ("dependent", "DensityRegression"),
}


def model_type(kind: object) -> type[Any]:
    """A shipped kind cannot be redefined."""
    if isinstance(kind, str) and kind in SHIPPED:
        package, name = SHIPPED[kind]
        return getattr(importlib.import_module(f"torchbnp.models.{package}.model"), name)
    if found := find_kind(ModelSettings, kind):
        return found
    raise InputError(unknown_kind(kind, [*SHIPPED, *defined_kinds(ModelSettings)]))

"""Bayesian nonparametric inference with batched PyTorch chains."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchbnp.errors import InputError
    from torchbnp.models.dynamic_ordinal.model import DynamicOrdinalRegression
    from torchbnp.models.fit import load
    from torchbnp.weights.correlations import stick_correlation, weight_correlation
    from torchbnp.weights.truncation import truncation_level

__all__ = [
    "DynamicOrdinalRegression",
    "InputError",
    "load",
    "stick_correlation",
    "truncation_level",
    "weight_correlation",
]

# Imported on first use, so that the command can report a mistake without waiting for PyTorch.
_HOMES = {
    "DynamicOrdinalRegression": "models.dynamic_ordinal.model",
    "InputError": "errors",
    "load": "models.fit",
    "stick_correlation": "weights.correlations",
    "truncation_level": "weights.truncation",
    "weight_correlation": "weights.correlations",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchbnp' has no attribute '{name}'")
    return getattr(importlib.import_module(f"torchbnp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

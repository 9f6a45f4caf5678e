"""Pyro's distributions of one number, to and from a name with arguments. Imports Pyro only when it must."""

import functools
import inspect
import math
import sys
from collections.abc import Mapping
from typing import Any

from torchbnp.base.errors import suggestion


def is_distribution(value: Any) -> bool:
    """A program that has not imported PyTorch cannot have made one."""
    distributions = sys.modules.get("torch.distributions")
    return distributions is not None and isinstance(value, distributions.Distribution)


def describe(distribution: Any) -> dict[str, Any]:
    """The class's name under `prior`, with its arguments."""
    name = type(distribution).__name__
    if name not in _families() or not type(distribution).__module__.startswith(("pyro.", "torch.")):
        raise ValueError(f"a {name} cannot be stored by name and parameters; use one of: {', '.join(_families())}")
    if distribution.batch_shape.numel() > 1:
        raise ValueError(
            f"should be a prior on one number, but this {name} has shape {tuple(distribution.batch_shape)}"
        )
    # The shortest decimal of each, so that a single-precision 0.1 stays 0.1.
    arguments = {key: getattr(distribution, key).detach().cpu().numpy().ravel()[0] for key in _families()[name]}
    return {"prior": name} | {key: float(str(value)) for key, value in arguments.items()}


def build(name: str, arguments: Mapping[str, float], device: Any = "cpu", validate: bool = True) -> Any:
    import pyro.distributions as dist
    import torch

    if name not in _families():
        raise ValueError(f"unknown prior '{name}'; {suggestion(name, _families())}")
    if set(arguments) != set(_families()[name]):
        raise ValueError(f"{name} takes {' and '.join(_families()[name])}")
    tensors = {key: torch.tensor(value, dtype=torch.float64, device=device) for key, value in arguments.items()}
    try:
        built = inner = getattr(dist, name)(**tensors, validate_args=validate)
    except ValueError:
        raise ValueError(f"{dict(arguments)} are not valid arguments of {name}") from None
    while inner := getattr(
        inner, "base_dist", None
    ):  # Pyro passes the flag to none, and a GPU would wait for each check
        inner._validate_args = validate
    return built


@functools.cache
def support_of(name: str, arguments: tuple[tuple[str, float], ...]) -> tuple[float, float]:
    support = build(name, dict(arguments)).support
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))


@functools.cache
def _families() -> dict[str, list[str]]:
    """The continuous distributions of one number that have a density, each with its arguments' names."""
    import pyro.distributions as dist

    names = (
        "AffineBeta AsymmetricLaplace Beta Cauchy Chi2 Exponential FisherSnedecor Gamma Gumbel HalfCauchy HalfNormal "
        "InverseGamma Kumaraswamy Laplace LogNormal Logistic Normal Pareto SkewLogistic SoftLaplace StudentT Uniform "
        "Weibull"
    )
    return {
        name: [key for key in inspect.signature(getattr(dist, name)).parameters if key != "validate_args"]
        for name in names.split()
    }

"""Numbers, priors and parts of models, as a paper would word them."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from torchbnp.data.structures.columns import Column
from torchbnp.distributions.settings import BetaPrior, GammaPrior, InverseGammaPrior, PyroPrior, UniformPrior
from torchbnp.weights.levels import resolve_weights
from torchbnp.zero_mean.settings import Distribution

PROCESSES = {
    "dirichlet": "a Dirichlet process",
    "pitman_yor": "a Pitman–Yor process",
    "stick_breaking": "Beta(a, b) sticks",
    "geometric": "geometric sticks",
    "generalised_gamma": "a normalised generalised gamma process",
    "inverse_gaussian": "a normalised inverse Gaussian process",
    "finite_mixture": "a symmetric Dirichlet on 1 + Poisson(rate) components (Miller and Harrison 2018)",
}


class Description(NamedTuple):
    """For the paragraph of methods, in whole sentences. A key of `sources.SOURCES` adds its reference."""

    model: str
    priors: str
    sampler: str


def number(value: Any) -> str:
    if not isinstance(value, Real):
        return str(value)
    return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e9 else f"{value:.3g}"


def estimate(row: Mapping[Any, Any]) -> str:
    """From a table of bands."""
    return f"{number(row['mean'])} ({number(row['lower'])} to {number(row['upper'])})"


def listed(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def prior(value: Any) -> str:
    match value:
        case GammaPrior():
            return f"Gamma(shape {value.shape:g}, rate {value.rate:g})"
        case InverseGammaPrior():
            return f"InverseGamma(shape {value.shape:g}, scale {value.scale:g})"
        case BetaPrior():
            return f"Beta({value.a:g}, {value.b:g})"
        case UniformPrior():
            return f"Uniform({value.lower:g}, {value.upper:g})"
        case PyroPrior():
            return f"{value.prior}({', '.join(f'{name} {each:g}' for name, each in value.arguments.items())})"
        case tuple((lower, upper)):
            return f"Uniform({lower:g}, {upper:g})" if lower < upper else f"fixed at {lower:g}"
    return f"fixed at {number(value)}"


def clearest(effects: Any) -> list[dict[str, Any]]:
    """The three rows of a table of effects that lie the most sds from zero."""
    distances = (effects["mean"] / effects["sd"]).abs()
    return effects.loc[distances.sort_values(ascending=False).index[:3]].to_dict("records")


def column(each: Column) -> str:
    """With how it was taken."""
    notes = each.notes()
    return f"{each.name} ({', '.join(notes)})" if notes else each.name


def mean_of(response: Column) -> str:
    """What its `conditional_mean` is the mean of."""
    if len(response.labels) == 2:
        return f"P({response.name} is {response.labels[1]})"
    return f"{response.name}, with levels numbered from 1" if response.labels else response.name


def in_units(columns: Sequence[Column], standard: Any, are_locations: bool = False) -> str:
    """One number for each column: a location, or from a standard variance, an sd."""
    values = [
        each.centre + each.scale * float(value) if are_locations else each.scale * float(value) ** 0.5
        for each, value in zip(columns, standard, strict=True)
    ]
    names = [each.latent_prefix + each.name for each in columns]
    return listed(f"{number(value)} for {name}" for name, value in zip(names, values, strict=True))


def weights(settings: Any, method: Any, level: int | None, rows: int) -> str:
    parameters, method, level = resolve_weights(settings, method, level, rows)
    own = [
        f"{name} {prior(value)}"
        for name, value in parameters.items()
        if name != "discount" or settings.kind != "dirichlet"
    ]
    words = f"The weights followed {PROCESSES.get(settings.kind, f'the prior {settings.kind!r}')}"
    words += f", with {listed(own)}" if own else ""
    if epsilon := getattr(settings, "epsilon", None):
        return f"{words}, cut off once less than {epsilon:g} was left (Muliere and Tardella 1998)."
    if settings.kind == "finite_mixture":
        return f"{words}, and at most {level} components."
    return f"{words}, and a {method.replace('_', ' ')} truncation at level {level}."


def distribution(settings: Distribution, spread: float, truncation: int) -> str:
    """spread: the scale of the prior on its sd, in the user's units."""
    if settings.kind == "gaussian":
        return f"normal, with a half-t prior (2 degrees of freedom, scale {number(spread)}) on the sd"
    if settings.kind == "mean_constrained":
        return (
            f"a mixture of {settings.components} normals with mean zero (Bao 2016), with q "
            f"{prior(settings.probability)} in its weights and half-t priors (4 degrees of freedom, scale "
            f"{number(spread)}) on its components' sds"
        )
    return (
        f"a centred Dirichlet process mixture of normals (Griffin 2016) truncated at {truncation}, with concentration "
        f"{prior(settings.concentration)}, a share {prior(settings.smoothness)} of its variance within components, "
        f"and a half-Cauchy prior of scale {number(spread)} on its sd"
    )


def covariances(settings: Any, columns: Sequence[Column]) -> str:
    """Of a `CovariancePrior` of these columns."""
    scale = (
        f"Wishart with {settings.scale_df:g} degrees of freedom and a diagonal mean"
        if settings.learns_scale
        else "diagonal"
    )
    fixed = " A binary column's latent variance was fixed." * bool(settings.fixed.any())
    return (
        f"Components' covariances were inverse Wishart with {settings.df:g} degrees of freedom. Their scale matrix was "
        f"{scale}, whose roots were {in_units(columns, settings.scale_mean)}.{fixed}"
    )

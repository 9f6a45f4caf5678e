"""The model, its priors and its sampler, in words."""

from collections.abc import Iterator

from torchbnp.models.mixed.regression.problem import RegressionProblem
from torchbnp.regression.fused_layout import COMPONENTS
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, listed, number

FAMILIES = {"gaussian": "linear", "poisson": "Poisson", "negative_binomial": "negative binomial"}


def describe(problem: RegressionProblem) -> Description:
    model, column = problem.model, problem.records.columns[0]
    link = "" if model.family == "gaussian" else f" with a {model._link} link"
    family = FAMILIES.get(model.family, model.family)
    notes = [f"Higher values of the predictor favour the level {column.labels[-1]}."] if column.labels else []
    notes += [f"The response was {listed(column.notes())}."] if column.is_numeric and column.notes() else []
    latent = ", with latent values and labels for the errors" * (problem.kernel().core.errors is not None)
    return Description(
        " ".join(
            [f"We fitted {model.formula}, as {'an' if family == 'ordinal' else 'a'} {family} regression{link}.", *notes]
        ),
        " ".join(_priors(problem)),
        f"Hamiltonian moves of all the effects about a normal approximation, and Metropolis moves of their sds{latent}",
    )


def _priors(problem: RegressionProblem) -> Iterator[str]:
    model, scale = problem.model, problem.column.scale
    yield (
        "With numeric terms centred and counted in two of their sds, the fixed effects were normal with sd "
        f"{number(model._coefficient_sd * scale)}."
    )
    for text in model._parsed.smooths:
        term = next(
            curve.term for curve in problem.curves if curve.by == text.by and curve.along.text == text.expression
        )
        yield (
            f"The smooth of {text.expression} had {term.size + 2} cubic B-splines, whose coefficients' second "
            f"differences were normal, with a half-normal prior of scale {number(term.sd * scale)} on their sd."
        )
    for series in problem.series:
        yield f"The effects of {series.column} were a stationary AR(1) series with a Beta(2, 2) persistence."
    for factor in model._parsed.factors:
        mixture = (
            f"a Dirichlet process mixture of normals, with concentration 1, {COMPONENTS} components, and a Beta(2, 2) "
            "share of its variance within them"
        )
        is_mixture = model._effects_of(factor).kind == "dirichlet"
        yield f"The effects of {factor.name} were {mixture if is_mixture else 'normal'}."
    if problem.levels or problem.series:
        correlations = ", and all correlation matrices were equally probable"
        yield (
            f"Their sds were half-normal with scale {number(model._effect_sd * scale)}"
            f"{correlations * any(len(level.design.terms) > 1 for level in problem.levels)}."
        )
    gap_sd = problem.kernel().core.family.gap_sd
    if model.errors.kind == "dirichlet":
        law = words.distribution(model.errors, (model.errors.scale or 1) * scale, model.truncation)
        yield f"The errors were {law}."
    elif model.family == "gaussian":
        yield f"The errors were normal, with a half-normal prior of scale {number(gap_sd * scale)} on their sd."
    elif model.family == "negative_binomial":
        yield f"The inverse root of the size was half-normal with scale {gap_sd:g}."
    elif len(problem.column.labels) > 2:
        yield f"The first cut-off was 0, and the gaps between cut-offs were half-normal with scale {gap_sd:g}."

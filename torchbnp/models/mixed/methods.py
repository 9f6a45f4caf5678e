"""The model, its priors and its sampler, in words."""

from torchbnp.models.mixed.problem import DIRICHLET_ERROR_SCALE, FixedEffectsProblem
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, number


def describe(problem: FixedEffectsProblem) -> Description:
    model, column = problem.model, problem.column
    formula = " + ".join([model.fixed, *map(str, model._factors)])
    kind = (
        "a probit mixed model, with standard normal errors and a first cut-off of 0"
        if column.labels
        else "a linear mixed model"
    )
    priors = [
        "With numeric terms centred and counted in two of their sds, the fixed effects were normal with sd "
        f"{number(model.coefficient_sd * column.scale)}."
    ]
    for factor in model._factors:
        law = model._effects_of(factor)
        spread = (law.scale or 1) * column.scale
        slopes = "; that scale was doubled for a slope" * (factor.terms.strip() != "1")
        priors.append(f"The effects of {factor.name} were {words.distribution(law, spread, model.truncation)}{slopes}.")
    if column.labels:
        priors += ["The gaps between cut-offs were exponential with mean 2."] * (len(column.labels) > 2)
    else:
        spread = (
            model.errors.scale or (DIRICHLET_ERROR_SCALE if model.errors.kind == "dirichlet" else 1)
        ) * column.scale
        priors.append(f"The errors were {words.distribution(model.errors, spread, model.truncation)}.")
    latent = " and latent responses (Albert and Chib 1993)" * bool(
        column.labels or column.declared.censoring or column.step
    )
    return Description(
        f"We modelled {words.column(column)} as {formula}, in {kind}.",
        " ".join(priors),
        f"Gibbs sampling with joint draws of the fixed and random effects{latent}",
    )

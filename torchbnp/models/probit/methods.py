"""The model, its priors and its sampler, in words."""

from torchbnp.models.probit.priors import outcome_priors
from torchbnp.models.probit.problem import ProbitProblem
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, listed, number


def describe(problem: ProbitProblem) -> Description:
    model, columns = problem.model, problem.columns
    outcomes = listed(
        f"{words.column(column)} on {formula}" for column, formula in zip(columns, model._formulas(), strict=True)
    )
    kind = (
        "a nonparametric mixture of probit regressions with fixed cut-offs"
        if model.weights
        else "a probit regression with free inner cut-offs"
    )
    text = (
        f"We regressed {outcomes}, by {kind} and correlated latent errors (Bao 2016). "
        "The outer cut-offs of an ordinal outcome were 0 and 1."
    )
    sampler = "Gibbs sampling with latent values (Albert and Chib 1993) and Metropolis moves"
    if model.priors.kind == "jeffreys":
        return Description(text, "The coefficients and the errors' covariance had the Jeffreys prior.", sampler)
    each = [
        f"for {column.name}, an intercept about {number(column.centre + column.scale * own.intercept)}, coefficient "
        f"sds of {number(column.scale * own.coefficient_sd)} and a guess of "
        f"{number(column.scale * own.variance**0.5)} at the errors' sd"
        for column, own in zip(columns, outcome_priors(model.priors, problem.data), strict=True)
    ]
    df = model.priors.df or len(columns)
    priors = (
        "With numeric terms centred and counted in two of their sds, the coefficients had normal priors and the "
        f"errors' covariance an inverse Wishart one with {df:g} degree{'s' * (df != 1)} of freedom: "
        f"{'; '.join(each)}."
    )
    priors += " These were the centres of hyperpriors." * model.hyperpriors
    if model.weights:
        priors += f" {words.weights(model.weights, model.truncation_method, model.truncation, len(problem.data))}"
        sampler = (
            "blocked Gibbs sampling (Ishwaran and James 2001), with latent values or, for a small table, "
            "Hamiltonian moves without them"
        )
    return Description(text, priors, sampler)

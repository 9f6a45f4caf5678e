"""The model, its priors and its sampler, in words."""

from torchbnp.extend import Description, words
from torchbnp.models.dependent.problem import SLOPE_SD, STICK_INTERCEPT_SD, DependentProblem


def describe(problem: DependentProblem) -> Description:
    model, column = problem.model, problem.column
    return Description(
        f"We modelled {words.column(column)} by a mixture of {model.truncation} normal regressions on "
        f"{model.formula}, whose weights were sticks with logits linear in {problem.weights_design.formula} "
        "(Rigon and Durante 2021).",
        "With numeric terms centred and counted in two of their sds, the sticks' intercepts were N(0, "
        f"{STICK_INTERCEPT_SD:g}²) and their slopes N(0, {model.steepness:g}²). The components' coefficients were "
        f"normal, with hyperpriors that centred on no slopes and on sds of {words.number(column.scale)} for the "
        f"intercept and {words.number(SLOPE_SD * column.scale)} for a slope. "
        f"{words.covariances(problem.family().covariances, [column])}",
        "blocked Gibbs sampling (Ishwaran and James 2001) with Metropolis moves of the sticks and their order",
    )

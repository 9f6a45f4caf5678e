"""The model, its priors and its sampler, in words."""

from torchbnp.models.trend.problem import INCREMENT_SCALE, TrendProblem
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, number


def describe(problem: TrendProblem) -> Description:
    model, column = problem.model, problem.column
    steps = words.distribution(
        model.increments, (model.increments.scale or INCREMENT_SCALE) * column.scale, model.truncation
    )
    noise = words.distribution(model.stationary, (model.stationary.scale or 1) * column.scale, model.truncation)
    return Description(
        f"We modelled {model.response} over {model.time} as a random walk plus a stationary first-order Markov process "
        "(Griffin 2016).",
        f"The walk began from a normal about {number(column.centre)} with sd {number(model.start_sd * column.scale)}. "
        f"Its increments were {steps}. The stationary distribution was {noise}, and each component had its own "
        "autocorrelation.",
        "Gibbs sampling with Metropolis moves of the trend",
    )

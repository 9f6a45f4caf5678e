"""The model, its priors and its sampler, in words."""

from torchbnp.models.constrained.problem import ConstrainedProblem
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, listed, number


def describe(problem: ConstrainedProblem) -> Description:
    columns, law = problem.data.columns, problem.model.distribution
    means = listed(f"{number(column.centre)} for {column.name}" for column in columns)
    others = " The scales for the other columns were in proportion to their sds." * (len(columns) > 1)
    return Description(
        f"We estimated the density of {listed(problem.model.columns)} under a known mean of {means}.",
        f"About that mean it was {words.distribution(law, (law.scale or 1) * columns[0].scale, 0)}.{others}",
        "Gibbs sampling with Metropolis moves of the weights",
    )

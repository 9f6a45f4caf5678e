"""The model, its priors and its sampler, in words."""

import math

from torchbnp.models.curves.problem import CurvesProblem
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, listed, number


def describe(problem: CurvesProblem) -> Description:
    model, column, priors = problem.model, problem.column, problem.model.priors
    errors = {
        "process": "a Gaussian process"
        + f" over {listed(problem.layout.units or ['repeats'])} with the subject's own variance and rates",
        "subject_variance": "independent, with the subject's own variance",
        "common_variance": "independent, with a common variance",
    }
    nugget = f" The nugget was {words.prior(problem.layout.nugget)}." * (model.errors == "process")
    return Description(
        f"We modelled {model.response} against {'log ' * (model.position_scale == 'log')}{model.position} as a "
        f"penalised spline of {model.basis} B-splines plus a line for each {model.subject} (Bao 2016). The errors "
        f"were {errors[model.errors]}. The subjects' parameters were jointly normal, and regressed on {model.formula}.",
        f"The lines' coefficients were normal with sd {number(priors.coefficient_sd * column.scale)}, and those of "
        f"the logarithms with sd {priors.log_sd:g}, about an errors' sd of "
        f"{number(column.scale * math.exp(priors.log_variance / 2))} and rates of 1 for each median gap. The "
        f"parameters' sds between subjects were half-t with scale {priors.spread:g}, in sds of the response for the "
        f"lines. The spline's penalty was {words.prior(priors.penalty)}, on that scale too.{nugget}",
        "Gibbs sampling with Metropolis moves of the errors' parameters",
    )

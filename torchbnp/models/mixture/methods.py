"""The model, its priors and its sampler, in words."""

from typing import Any

from torchbnp.components.settings import Normal
from torchbnp.models.mixture.problem import GROUP_CONCENTRATION, MixtureProblem
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, listed, number


def describe(problem: MixtureProblem) -> Description:
    model, columns = problem.model, problem.data.columns[: len(problem.model.columns)]
    is_normal = isinstance(model.component, Normal)
    kind = "normal components" if is_normal else f"components of the kind {model.component.kind!r}"
    text = f"We modelled {listed(map(words.column, columns))} by a Bayesian nonparametric mixture"
    text += f" with {kind}." if problem.normal_places else "."
    priors = [words.weights(model.weights, model.truncation_method, model.truncation, len(problem.data))]
    if model.group:
        text += f" The groups of {model.group} shared the components, each with its own weights (Teh et al. 2006)."
        priors.append(
            "Each group's were Dirichlet about those, with concentration "
            f"{words.prior(model.group_concentration or GROUP_CONCENTRATION)}."
        )
    if is_normal and problem.normal_places:
        priors.append(_normal_priors(problem))
    if problem.discrete_places:
        text += " Within a component, counts and nominal columns were independent of all others."
        weight = (
            "uniform Dirichlet priors" if model.nominal_prior == "uniform" else "Dirichlet priors of total weight 2"
        )
        priors += [f"Nominal columns had {weight}."] * bool(problem.discrete.sizes)
    if problem.discrete.counts:
        priors.append(
            "Counts were negative binomial, with prior means of "
            f"{listed(map(number, problem.discrete.typical.tolist()))} and a common size whose logarithm was N(2, 2²)."
        )
    return Description(
        text, " ".join(priors), "blocked Gibbs sampling (Ishwaran and James 2001) with moves of the labels"
    )


def _normal_priors(problem: MixtureProblem) -> str:
    records = problem.data.with_columns(problem.normal_places)
    family: Any = problem.numeric_family(records)
    base, columns, component = family.means, records.columns, problem.model.component
    if isinstance(component, Normal) and component.base == "conjugate":
        centre, spread = base.centre, f"their own covariance over {base.shrinkage:g}"
    else:
        means = base.prior
        centre = means.intercept_mean
        spread = f"sds of {words.in_units(columns, means.innovation_scale / (means.innovation_df - len(columns) - 1))}"
    learned = ", which were the centres of hyperpriors" * base.learned
    diagonal = " Each covariance was diagonal, with that prior on each column alone." * (
        getattr(component, "covariance", "") == "diagonal"
    )
    return (
        f"Components' means were normal about {words.in_units(columns, centre, True)}, with {spread}{learned}. "
        f"{words.covariances(family.covariances, columns)}{diagonal}"
    )

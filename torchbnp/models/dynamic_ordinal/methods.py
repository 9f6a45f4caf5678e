"""The model, its priors and its sampler, in words."""

from torchbnp.models.dynamic_ordinal.priors import build_prior
from torchbnp.models.dynamic_ordinal.problem import DynamicOrdinalProblem
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, listed


def describe(problem: DynamicOrdinalProblem) -> Description:
    model, columns = problem.model, problem.data.columns
    prior = build_prior(model, columns, len(problem.data.times))
    means, atoms = (
        prior.means,
        "followed a vector autoregression" if model.atoms == "autoregressive" else "were common to all periods",
    )
    persistence = f", and the means' persistence {words.prior(model.priors.atom_persistence)}" * (
        model.atoms == "autoregressive"
    )
    hauls = (
        " Each haul shifted the latent means of its fish by a normal vector, whose covariance was inverse Wishart, and "
        "the results were averaged over hauls."
    ) * bool(model.sampling_unit)
    return Description(
        f"We modelled {listed(map(words.column, columns))} jointly in each {model.time}, by a dependent Dirichlet "
        f"process mixture of normals whose weights were autoregressive and whose means {atoms} (DeYoreo and Kottas "
        f"2018).{hauls}",
        f"There were {prior.weights.components} components. The concentration was "
        f"{words.prior(model.priors.concentration)}, the weights' persistence "
        f"{words.prior(model.priors.weight_persistence)}{persistence}. The means' intercept was normal about "
        f"{words.in_units(columns, means.intercept_mean, True)}, with sds of "
        f"{words.in_units(columns, means.intercept_variance)}. Their innovations' covariance was inverse Wishart with "
        f"{means.innovation_df:g} degrees of freedom, and the roots of its mean were "
        f"{words.in_units(columns, means.innovation_scale / (means.innovation_df - len(columns) - 1))}. "
        f"{words.covariances(prior.covariances, columns)}",
        "blocked Gibbs sampling (Ishwaran and James 2001) with Metropolis moves of the sticks and the labels",
    )

"""The model, its priors and its sampler, in words."""

from torchbnp.models.switching.moments import regime_moments
from torchbnp.models.switching.priors import covariance_prior
from torchbnp.models.switching.problem import SwitchingProblem
from torchbnp.reporting import words
from torchbnp.reporting.words import Description, listed, number


def describe(problem: SwitchingProblem) -> Description:
    model, series, size = problem.model, problem.data, problem.size
    columns, (means, covariances) = series.columns[:size], regime_moments(model, series)
    external = (
        f" {listed(model.external)} informed the regime alone, through a normal for each." if model.external else ""
    )
    regimes = [
        f"In regime {name} the components' means centred on {words.in_units(columns, mean[:size], True)}; that "
        f"centre, and the means about it, had prior sds of {words.in_units(columns, covariance.diagonal()[:size])}."
        for name, mean, covariance in zip(model.regimes, means, covariances, strict=True)
    ]
    if chosen := [name for name, regime in model.regimes.items() if regime.periods]:
        regimes.append(f"For {listed(chosen)}, these figures came from the data of periods that we chose beforehand.")
    states = "a single regime" if len(means) == 1 else f"{len(means)} regimes, each"
    rows = listed(f"({', '.join(map(number, row))})" for row in model._transitions())
    weights = words.weights(model.weights, "stick_breaking", model.truncation, -(-len(series) // len(means)))
    return Description(
        f"We modelled {listed(map(words.column, columns))} by a hidden Markov chain of {states} with "
        f"its own nonparametric mixture of normals (Taddy and Kottas 2009).{external}",
        f"The rows of the transition matrix were Dirichlet with parameters {rows}. {weights} {' '.join(regimes)} "
        f"{words.covariances(covariance_prior(model, series), columns)}",
        "forward filtering and backward sampling of the regimes, within blocked Gibbs sampling (Ishwaran and James "
        "2001)",
    )

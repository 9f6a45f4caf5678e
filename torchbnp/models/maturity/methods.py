"""The model, its priors and its sampler, in words."""

from torchbnp.extend import Description
from torchbnp.extend.words import listed
from torchbnp.models.maturity.problem import MaturityProblem

EFFECTS = {
    "year": "an AR(1) level for each period",
    "year_slope": "an AR(1) slope for each period",
    "cohort": "an AR(1) effect of the cohort where age was given",
}


def describe(problem: MaturityProblem) -> Description:
    model, parts, priors = problem.model, problem.parts, problem.model.priors
    age, length = model.covariate_of_type("years"), model.covariate_of_type("continuous")
    given = {"age": f"log({age} + ½)", "length": str(length), "both": f"log({age} + ½) and {length} together"}
    names = {term.name for part in parts.values() for term in part.terms}
    terms = ["a penalised cubic spline of each covariate", *(words for name, words in EFFECTS.items() if name in names)]
    if "haul" in names:
        law = "normal" if model.effects == "gaussian" else "from a Dirichlet process mixture of normals"
        terms.append(f"an effect of the haul, {law}, over which the results were averaged")
    sentences = [
        f"We modelled whether {model.response} was past level {problem.data.columns[-1].labels[0]} by logistic "
        f"regression on {listed(words for name, words in given.items() if name in parts)}, with {listed(terms)}."
    ]
    if "stage" in parts:
        sentences.append(f"The later levels followed a cumulative logit regression on {given[problem.layout.primary]}.")
    if "growth" in parts:
        sentences.append(
            "The ogive was averaged over the catch's lengths at each age, whose means were weighted estimates smoothed "
            "over periods and cohorts (Fay and Herriot 1979)."
        )
    elif problem.data.weight is not None and not length:
        sentences.append("Fish were weighted to the catch, at the effective sample size of each period and age.")
    if age and model.monotone:
        sentences.append("Each draw of the ogive was replaced by the nearest curve that does not fall with age.")
    return Description(
        " ".join(sentences),
        f"With covariates scaled to an sd of 1, the coefficients were N(0, {priors.coefficient_sd:g}²). The terms' sds "
        f"were half-normal with scale {priors.effect_sd:g}{f', or {priors.haul_sd:g} for hauls' * ('haul' in names)}"
        f"{', and persistences were Beta(2, 2)' * ('year' in names)}.",
        "Hamiltonian and Metropolis moves about a normal approximation, each accepted on the exact posterior",
    )

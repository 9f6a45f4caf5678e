"""Tables of the coefficients, overall and for each component. `ProbitFit` describes them."""

from itertools import combinations, pairwise

import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.structures.design import INTERCEPT
from torchbnp.modelling.prior_check import CoefficientPrior
from torchbnp.models.probit.fitted import Fitted

LIGHTEST_SHOWN = 0.01


def coefficients(fitted: Fitted, interval: float) -> pd.DataFrame:
    overall = (fitted.draws.tensor("log_weights").exp()[..., None] * fitted.draws.tensor("coefficients")).sum(2)
    return fitted.draws.bands(fitted.problem.to_user(overall), _labels(fitted), interval)


def unit_variance_coefficients(fitted: Fitted, interval: float) -> pd.DataFrame:
    if fitted.problem.model.weights:
        raise InputError("a mixture has no one variance of its errors; see average_effects, or set weights to null")
    latent = fitted.latent(slice(None))
    labels = _labels(fitted)
    in_units = fitted.problem.to_user(fitted.draws.tensor("coefficients")[:, :, 0])
    tables = []
    for j, edges in latent.edges.items():
        column = fitted.problem.columns[j]
        is_own = (labels["response"] == column.name).to_numpy()
        values = in_units[..., torch.tensor(is_own)]
        terms = list(labels["term"][is_own])
        if len(column.labels) > 2:  # the intercept gives way to the cut-offs
            place = terms.index(INTERCEPT)
            cutoffs = edges[:, 1:-1].unflatten(0, (latent.chains, -1)) - values[..., place, None]
            values = torch.cat([values[..., :place], values[..., place + 1 :], cutoffs], 2)
            terms = [*terms[:place], *terms[place + 1 :], *(f"{low}|{high}" for low, high in pairwise(column.labels))]
        spread = fitted.draws.tensor("covariances")[:, :, 0, j, j, None].sqrt()
        tables.append(fitted.draws.bands(values / spread, {"response": column.name, "term": terms}, interval))
    if not tables:
        raise InputError("no outcome is ordinal or binary, so `coefficients` are already on the usual scale")
    return pd.concat(tables, ignore_index=True)


def components(fitted: Fitted, interval: float) -> pd.DataFrame:
    shown = _heavy_components(fitted)
    weights = fitted.draws.tensor("log_weights").exp()
    values = torch.cat([weights[..., None], fitted.problem.to_user(fitted.draws.tensor("coefficients"))], 3)
    labels = pd.concat([pd.DataFrame({"response": [""], "term": ["weight"]}), _labels(fitted)])
    labels = pd.DataFrame({"component": shown.numpy() + 1}).merge(labels, "cross")
    return fitted.draws.bands(values[:, :, shown], labels, interval)


def component_correlations(fitted: Fitted, interval: float) -> pd.DataFrame:
    if len(names := list(fitted.problem.model.outcomes)) < 2:
        raise InputError("correlations need two outcomes")
    shown, (first, second) = _heavy_components(fitted), torch.triu_indices(len(names), len(names), 1)
    covariances = fitted.draws.tensor("covariances")[:, :, shown]
    spreads = covariances.diagonal(dim1=3, dim2=4).sqrt()
    pairs = pd.DataFrame(combinations(names, 2), columns=["response", "other_response"])
    labels = pd.DataFrame({"component": shown.numpy() + 1}).merge(pairs, "cross")
    return fitted.draws.bands(
        covariances[..., first, second] / spreads[..., first] / spreads[..., second], labels, interval
    )


def default_prior(fitted: Fitted) -> CoefficientPrior | None:
    """A mixture's light components always follow the prior, so only the parametric model is checked."""
    model, problem = fitted.problem.model, fitted.problem
    if model.weights or model.hyperpriors or model.priors.kind == "jeffreys" or model.priors.coefficient_sd:
        return None
    slopes = [design.slopes() for design in problem.data.designs]
    to_user = torch.block_diag(*(torch.from_numpy(rows) for rows, _ in slopes))
    names = [f"{c.name}, {term}" for c, (_, terms) in zip(problem.columns, slopes, strict=True) for term in terms]
    coefficients = fitted.draws.tensor("coefficients")[:, :, 0]
    return CoefficientPrior(coefficients, *problem.coefficient_prior(), to_user, names, "model.priors.coefficient_sd")


def _labels(fitted: Fitted) -> pd.DataFrame:
    return pd.DataFrame(fitted.problem.coefficients, columns=["response", "term"])


def _heavy_components(fitted: Fitted) -> Tensor:
    weights = fitted.draws.weights() @ fitted.draws.tensor("log_weights").exp().flatten(0, 1)
    return (weights >= LIGHTEST_SHOWN).nonzero()[:, 0]

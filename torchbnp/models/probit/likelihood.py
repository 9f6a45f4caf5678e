"""The rows' likelihoods. Those of three or more ordinal outcomes are simulated, and come with their errors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.records import Records
from torchbnp.models.probit.data import Observations
from torchbnp.models.probit.fitted import Fitted
from torchbnp.models.probit.latent import Latent
from torchbnp.posterior.pointwise import pointwise_table, row_blocks


def estimates(fitted: Fitted, kept: slice, terms: Tensor, rows: Records) -> Iterator[Tensor]:
    """Successive blocks of `Latent.log_likelihoods`."""
    latent = fitted.latent(kept)
    for block in row_blocks(len(rows), 2 * len(latent.log_weights)):
        evaluate = partial(Latent.log_likelihoods, terms=terms[block], rows=rows.select(block))
        yield latent.in_chunks(evaluate, len(block))


def likelihood_draws(fitted: Fitted, rows: Records) -> slice:
    lower, upper = rows.intervals()
    return fitted.affordable(len(rows) * box_cost(int((lower < upper).any(0).sum())))


def row_log_likelihoods(fitted: Fitted, rows: Observations, kept: slice) -> Tensor:
    terms, distinct, inverse = _distinct_rows(rows)
    return torch.cat(list(estimates(fitted, kept, terms, rows.outcomes.select(distinct))), 2)[..., inverse, 0]


def pointwise_terms(fitted: Fitted) -> pd.DataFrame:
    """Each distinct row is evaluated once."""
    outcomes = fitted.problem.data.outcomes
    terms, distinct, inverse = _distinct_rows(fitted.problem.data)
    rows = outcomes.select(distinct)
    errors = []
    kept = likelihood_draws(fitted, rows)

    def blocks() -> Iterator[Tensor]:
        for block in estimates(fitted, kept, terms, rows):
            errors.append(block[..., 1].mean((0, 1)))
            yield block[..., 0]

    table = pointwise_table({}, blocks(), fitted.draws.weights(kept))
    if (error := torch.cat(errors)).any():
        table["integration_error"] = error.numpy()
    position, first, count = np.unique(outcomes.position, return_index=True, return_counts=True)
    labels = pd.DataFrame({"row": position, "count": count})
    return pd.concat([labels, table.iloc[inverse[first]].reset_index(drop=True)], axis=1)


def box_cost(intervals: int) -> int:
    """In cells."""
    return 2 if intervals < 2 else 60 if intervals == 2 else 60 * intervals


def _distinct_rows(data: Observations) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """Their terms, their places, and which of them each row is."""
    outcomes, terms = data.outcomes, data.matrix(data.covariates)
    whole = np.hstack([terms, np.nan_to_num(outcomes.recorded, nan=np.inf), outcomes.censoring])
    _, distinct, inverse = np.unique(whole, axis=0, return_index=True, return_inverse=True)
    return torch.from_numpy(terms[distinct]), distinct, inverse.ravel()

"""What the model says of the outcomes at given rows of covariates. `ProbitFit` describes each result."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.modelling.problem import as_recorded
from torchbnp.models.probit.fitted import Fitted
from torchbnp.models.probit.latent import Latent
from torchbnp.models.probit.likelihood import box_cost, estimates
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.predictive import PREDICTIVE_DRAWS, pooled

Rows: TypeAlias = pd.DataFrame | None

MOST_CELLS = 10_000  # of a contingency table
GRID, DENSITY_DRAWS = 24, 1000


def expected_responses(fitted: Fitted, data: Rows, interval: float) -> pd.DataFrame:
    labels, terms = fitted.new_rows(data)
    kept, columns = fitted.affordable(len(terms)), fitted.problem.columns

    def evaluate(chunk: Latent) -> Tensor:
        return torch.stack([chunk.expected(terms, j) for j in range(len(columns))], 2)

    labels = labels.merge(pd.DataFrame({"response": [column.name for column in columns]}), "cross")
    table = fitted.draws.bands(fitted.latent(kept).in_chunks(evaluate, len(terms)), labels, interval, kept)
    return table if data is None else aligned_with(table, as_frame(data).index)


def cell_probabilities(
    fitted: Fitted, data: Rows, outcomes: str | Sequence[str] | None, interval: float
) -> pd.DataFrame:
    chosen, columns = fitted.ordinal(outcomes), fitted.problem.columns
    sizes = [len(columns[j].labels) for j in chosen]
    if math.prod(sizes) > MOST_CELLS:
        raise InputError(f"these outcomes have {math.prod(sizes):,} cells; name fewer, for {MOST_CELLS:,} at most")
    (labels, terms), cells = fitted.new_rows(data), np.indices(sizes).reshape(len(sizes), -1).T
    recorded = np.full((len(terms) * len(cells), len(columns)), np.nan)
    recorded[:, chosen] = np.tile(cells, (len(terms), 1))
    rows = Records(columns, recorded, np.zeros(recorded.shape, np.int8), np.arange(len(recorded)))
    kept = fitted.affordable(len(rows) * box_cost(len(chosen)))
    found = torch.cat(list(estimates(fitted, kept, terms.repeat_interleave(len(cells), 0), rows)), 2)
    probabilities = found[..., 0].exp()
    levels = rows.frame().iloc[: len(cells), chosen].astype(object).add_suffix("_level")
    table = fitted.draws.bands(probabilities, labels.merge(levels, "cross"), interval, kept)
    errors = (probabilities * found[..., 1]).mean((0, 1)).numpy()
    return table.assign(integration_error=errors) if len(chosen) > 2 else table


def correlations(fitted: Fitted, data: Rows, interval: float) -> pd.DataFrame:
    (labels, terms), names = fitted.new_rows(data), list(fitted.problem.model.outcomes)
    if len(names) < 2:
        raise InputError("correlations need two outcomes")
    (first, second), kept = torch.triu_indices(len(names), len(names), 1), fitted.affordable(len(terms))
    values = fitted.latent(kept).in_chunks(lambda chunk: chunk.correlations(terms)[..., first, second], len(terms))
    pairs = pd.DataFrame(combinations(names, 2), columns=["response", "other_response"])
    return fitted.draws.bands(values, labels.merge(pairs, "cross"), interval, kept)


def latent_density(fitted: Fitted, data: Rows, outcomes: Sequence[str] | None, interval: float) -> pd.DataFrame:
    names, columns = list(fitted.problem.model.outcomes), fitted.problem.columns
    chosen = fitted.indices(names[:2] if outcomes is None else outcomes, names)
    if len(chosen) > 2:
        raise InputError("a density takes one or two outcomes")
    (labels, terms), kept = fitted.new_rows(data), fitted.draws.thinned(DENSITY_DRAWS)
    spans = [
        (-3, 3) if len(columns[j].labels) == 2 else (-1, 2) if columns[j].is_ordinal else (-0.1, 1.1) for j in chosen
    ]
    axes = [torch.linspace(low, high, GRID * (7 - 3 * len(chosen)), dtype=torch.float64) for low, high in spans]
    points, latent = torch.cartesian_prod(*axes).reshape(-1, len(chosen)), fitted.latent(kept)
    values = torch.stack([latent.mixture(row).marginal(chosen).log_density(points).exp() for row in terms], 2)
    grid: dict[str, Any] = {}
    for prefix, j, standard in zip(("", "other_"), chosen, points.T.numpy(), strict=False):
        grid |= {f"{prefix}response": names[j], f"{prefix}value": columns[j].to_exact(standard)}
    values /= math.prod(columns[j].scale for j in chosen)
    return fitted.draws.bands(values, labels.merge(pd.DataFrame(grid), "cross"), interval, kept)


def predictive_distribution(fitted: Fitted, data: Rows) -> dist.MixtureSameFamily:
    kept, columns = fitted.draws.thinned(PREDICTIVE_DRAWS), fitted.problem.columns
    latent = fitted.latent(kept)
    means = latent.means(fitted.new_rows(data)[1])
    flat = GaussianMixture(latent.log_weights[:, None], means, latent.covariances[:, None])
    mixture = flat.map(lambda tensor: tensor.unflatten(0, (latent.chains, -1)))
    centre, scale = means.new_tensor([(column.centre, column.scale) for column in columns]).T
    return pooled(mixture.rescaled(centre, scale), fitted.draws.weights(kept))


def replicate(fitted: Fitted, kept: slice, rng: Generator) -> Floats:
    data, latent = fitted.problem.data, fitted.latent(kept)
    terms, parts = torch.from_numpy(data.matrix(data.covariates)), []
    for chunk in latent.chunks(len(terms)):
        values = chunk.simulate(terms, rng)
        parts.append(as_recorded(fitted.problem.columns, values.mT.double()))
        for j, levels in chunk.levels_of(values).items():
            parts[-1][..., j] = levels.numpy()
    return np.concatenate(parts).reshape(latent.chains, -1, *parts[0].shape[1:])

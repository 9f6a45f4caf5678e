"""Observed contingency tables beside those of data replicated from the posterior."""

from itertools import combinations

import numpy as np
import pandas as pd
import torch

from torchbnp.data.structures.covariates import MOST_PATTERNS, describe_rows
from torchbnp.models.probit.data import Observations
from torchbnp.models.probit.latent import Latent
from torchbnp.posterior.bands import labelled_bands
from torchbnp.posterior.weighting import Weighting


def observed_and_fitted(
    data: Observations, latent: Latent, weighting: Weighting | None, interval: float
) -> pd.DataFrame:
    """Each table counts the rows in which its outcomes are observed."""
    covariates, recorded, columns = data.covariates, data.outcomes.recorded, data.outcomes.columns
    group, names = np.zeros(len(data), int), ["all"]
    if (
        len(covariates.columns)
        and (grouped := covariates.groupby(list(covariates), observed=True)).ngroups <= MOST_PATTERNS
    ):
        group, names = grouped.ngroup().to_numpy(), describe_rows(grouped.size().index.to_frame(index=False))
    subsets = list(combinations(latent.edges, min(2, len(latent.edges))))
    seen = [~np.isnan(recorded[:, subset]).any(1) for subset in subsets]
    shapes = [(len(names), *(len(columns[j].labels) for j in subset)) for subset in subsets]

    def counts(levels: dict[int, np.ndarray]) -> np.ndarray:
        tables = []
        for subset, rows, shape in zip(subsets, seen, shapes, strict=True):
            cells = np.ravel_multi_index([group[rows], *(levels[j][rows].astype(int) for j in subset)], shape)
            tables.append(np.bincount(cells, minlength=np.prod(shape)))
        return np.concatenate(tables)

    rng, terms = torch.Generator().manual_seed(0), torch.from_numpy(data.matrix(covariates))
    replicates = [
        counts({j: levels.numpy() for j, levels in latent.simulate_levels(terms, draw, rng).items()})
        for draw in range(len(latent.log_weights))
    ]
    labels = []
    for subset in subsets:
        axes: dict[str, list] = {"pattern": names}
        for prefix, j in zip(("", "other_"), subset, strict=False):
            axes |= {f"{prefix}response": [columns[j].name], f"{prefix}level": columns[j].labels}
        labels.append(pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False))
    values = torch.from_numpy(np.stack(replicates)).double().unflatten(0, (latent.chains, -1))
    table = labelled_bands(values, pd.concat(labels), interval, weighting)
    return table.assign(observed=counts(dict(enumerate(recorded.T))))

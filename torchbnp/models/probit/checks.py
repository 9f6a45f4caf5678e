"""Observed contingency tables beside those of data replicated from the posterior."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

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
    seen = [torch.from_numpy(~np.isnan(recorded[:, subset]).any(1)) for subset in subsets]
    shapes = [(len(names), *(len(columns[j].labels) for j in subset)) for subset in subsets]

    def counts(levels: dict[int, Tensor]) -> Tensor:
        """From (draw, row) to (draw, cell)."""
        tables = []
        for subset, rows, shape in zip(subsets, seen, shapes, strict=True):
            cells, size = torch.tensor(group).int(), math.prod(shape)
            for j in subset:
                cells = cells * len(columns[j].labels) + levels[j]
            cells = (cells if rows.all() else cells[:, rows]) + size * torch.arange(len(cells), dtype=torch.int32)[
                :, None
            ]
            tables.append(cells.flatten().bincount(minlength=size * len(cells)).reshape(-1, size))
        return torch.cat(tables, 1)

    rng, terms = torch.Generator().manual_seed(0), torch.from_numpy(data.matrix(covariates))
    replicates = [counts(chunk.levels_of(chunk.simulate(terms, rng))) for chunk in latent.chunks(len(terms))]
    labels = []
    for subset in subsets:
        axes: dict[str, list] = {"pattern": names}
        for prefix, j in zip(("", "other_"), subset, strict=False):
            axes |= {f"{prefix}response": [columns[j].name], f"{prefix}level": columns[j].labels}
        labels.append(pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False))
    values = torch.cat(replicates).double().unflatten(0, (latent.chains, -1))
    table = labelled_bands(values, pd.concat(labels), interval, weighting)
    observed = torch.from_numpy(np.nan_to_num(recorded.T[:, None])).int()
    return table.assign(observed=counts(dict(enumerate(observed)))[0].numpy())

"""One column of new rows, given their others."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.records import Records
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.models.mixture.atoms.base import UNFUSED
from torchbnp.models.mixture.atoms.normal import NormalAtoms
from torchbnp.models.mixture.atoms.product import ProductAtoms
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.pointwise import row_blocks

BINS, BIN_DRAWS = 256, 200


def predict_column(
    atoms: NormalAtoms | ProductAtoms, rows: Records, target: int, index: pd.Index, interval: float
) -> pd.DataFrame:
    outcome = rows.columns[target]
    if outcome.is_discrete:
        return _discrete(cast(ProductAtoms, atoms), rows, target, index, interval)
    if outcome.is_ordinal:
        kept = atoms.affordable(UNFUSED * atoms.cost(rows))
        probabilities = _between(atoms, rows, target, torch.from_numpy(outcome.edges), kept)
        axes = {"row": index.to_flat_index(), "level": outcome.labels}
        return band_table(probabilities, axes, interval, atoms.draws.weighting(kept))
    return _numeric(atoms, rows, target, index, interval)


def _numeric(
    atoms: NormalAtoms | ProductAtoms, rows: Records, target: int, index: pd.Index, interval: float
) -> pd.DataFrame:
    """From the predictive probabilities of narrow bins."""
    outcome = rows.columns[target]
    ends = outcome.to_standard(outcome.grid(atoms.problem.records.recorded[:, target], 2))
    knots = ends[0] + np.ptp(ends) * np.linspace(-0.25, 1.25, BINS + 1)
    edges = torch.tensor([-np.inf, *knots[1:-1], np.inf])
    kept = atoms.draws.thinned(BIN_DRAWS)
    weights = atoms.draws.weights(kept)
    parts = [
        weights @ _between(atoms, rows.select(block), target, edges, kept).flatten(2).flatten(0, 1)
        for block in row_blocks(len(rows), 4 * BINS * len(weights))
    ]
    shares = torch.cat(parts).reshape(len(rows), BINS).numpy()
    levels = [(1 - interval) / 2, (1 + interval) / 2, 0.5]
    lower, upper, median = outcome.to_exact(
        np.array([np.interp(levels, [0, *row.cumsum()], knots) for row in shares])
    ).T
    mean = shares @ outcome.to_exact((knots[1:] + knots[:-1]) / 2)
    table = pd.DataFrame({"row": index.to_flat_index(), "mean": mean, "lower": lower, "upper": upper, "median": median})
    return aligned_with(table, index)


def _discrete(atoms: ProductAtoms, rows: Records, target: int, index: pd.Index, interval: float) -> pd.DataFrame:
    """Each component's mean count, or its probability of a level, averaged with the weights that the others give it."""
    outcome = rows.columns[target]
    recorded = rows.recorded.copy()
    recorded[:, target] = np.nan
    kept = atoms.affordable(len(outcome.labels) * atoms.cost(rows) + 1)
    rows = replace(rows, recorded=recorded)
    log_factors = atoms.discrete(kept).summaries(outcome.name).log().split(1, 3)
    log_sums = torch.stack([atoms.standard_log_likelihoods(rows, kept, each) for each in log_factors], 3)
    values = (log_sums - atoms.standard_log_likelihoods(rows, kept)[..., None]).exp()
    axes = {"row": index.to_flat_index()} | ({"level": outcome.labels} if outcome.labels else {})
    return aligned_with(band_table(values, axes, interval, atoms.draws.weighting(kept)), index)


def _between(atoms: NormalAtoms | ProductAtoms, rows: Records, target: int, edges: Tensor, kept: slice) -> Tensor:
    """The probabilities of a normal column's intervals, given the others: (chain, draw, row, interval)."""
    others = [j for j in atoms.problem.normal_places if j != target]
    lower, upper = (torch.from_numpy(bound[:, others]) for bound in rows.intervals())
    mixture, offsets = atoms.for_rows(rows, kept)
    return level_log_likelihoods(mixture.marginal([*others, target]), lower, upper, edges, offsets).softmax(-1)

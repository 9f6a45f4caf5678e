"""Scores of fish that a fit did not see."""

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbnp.data.structures.survey import Survey
from torchbnp.fisheries.baseline import holdout_scores
from torchbnp.fisheries.intake import HOLDOUT_COLUMNS
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.presenting import holdout_results
from torchbnp.reporting.results import Results


def score_responses(fit: Fit, log_probabilities: Tensor, held: Survey) -> Results:
    """log_probabilities: of each level given the covariates, in a new haul: (chain, draw, row, level).

    Levels are numbered from 1 for the residuals.
    """
    probabilities = log_probabilities.exp().mean((0, 1))
    expected = (probabilities * torch.arange(1, probabilities.shape[-1] + 1)).sum(-1).numpy()
    scores = at_observed(probabilities, held).log().numpy()
    residuals = held.recorded[:, -1] + 1 - expected
    added = dict(zip(HOLDOUT_COLUMNS, (held.position, expected, residuals, scores), strict=True))
    past_first = probabilities[:, 1:].sum(1).numpy()
    binary = np.log(np.where(held.recorded[:, -1] > 0, past_first, probabilities[:, 0].numpy()))
    table = held.frame().reset_index(drop=True).assign(**added, binary_log_score=binary)

    results = holdout_results(fit, table, at_observed(log_probabilities, held).sum(-1))
    results.metrics["holdout_rmse"] = float(np.sqrt(np.square(residuals).mean()))
    results.metrics |= holdout_scores(fit.problem.data, held, past_first)
    if held.haul is not None:
        table["sampling_unit"] = held.units()
        results.metrics["holdout_hauls"] = int(table["sampling_unit"].nunique())
        results.metrics["holdout_log_score_se"] = held_out_error(scores, held.units())
    return results


def held_out_error(scores: ArrayLike, units: ArrayLike) -> float:
    """The standard error of a mean score, where only the hauls are independent."""
    values = pd.Series(np.asarray(scores))
    totals = (values - values.mean()).groupby(np.asarray(units)).sum()
    return float(totals.std() * np.sqrt(len(totals)) / len(values))


def at_observed(per_level: Tensor, rows: Survey) -> Tensor:
    levels = torch.from_numpy(np.nan_to_num(rows.recorded[:, -1])).long()
    return per_level[..., torch.arange(len(rows)), levels]

"""Probabilities of the response for single rows: predictions, hold-out scores and LPML."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.survey import Survey
from torchbnp.modelling.fit import Results
from torchbnp.models.dynamic_ordinal.baseline import holdout_scores
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import pointwise_table, row_blocks

if TYPE_CHECKING:
    from torchbnp.models.dynamic_ordinal.fit import DynamicOrdinalFit

HOLDOUT_COLUMNS = ("row", "expected", "residual", "log_score")
HOLDOUT_DRAWS = 1000


def probability_table(mixture: GaussianMixture, rows: Survey, index: pd.Index, interval: float) -> pd.DataFrame:
    axes = {"row": index.to_flat_index(), "level": rows.columns[-1].labels}
    return band_table(_joint(mixture, rows).softmax(-1), axes, interval)


def pointwise(mixture: GaussianMixture, survey: Survey) -> pd.DataFrame:
    """The criteria of each whole row. Densities are per unit of the user's."""
    survey, draws = survey.select(np.argsort(survey.period, kind="stable")), mixture.log_weights.shape[:2].numel()

    def log_likelihood(rows: Survey) -> Tensor:
        joint, missing = _joint(mixture, rows), torch.from_numpy(np.isnan(rows.recorded[:, -1]))
        standard = torch.where(missing, joint.logsumexp(-1), _at_observed(joint, rows))
        return standard + torch.from_numpy(rows.log_stretch())

    blocks = (log_likelihood(survey.select(block)) for block in row_blocks(len(survey), 10 * draws))
    table = pointwise_table({"row": survey.position}, blocks, torch.full((draws,), 1 / draws, dtype=torch.float64))
    return table.sort_values("row", ignore_index=True)


def holdout_results(held: Survey, fit: "DynamicOrdinalFit") -> Results:
    """Score a fit on rows that it did not see. Levels are numbered from 1 for the residuals."""
    joint = _joint(fit._draws(HOLDOUT_DRAWS), held)
    probabilities = joint.softmax(-1).mean((0, 1))
    expected = (probabilities * torch.arange(1, joint.shape[-1] + 1)).sum(-1).numpy()
    scores = _at_observed(probabilities, held).log().numpy()
    residuals = held.recorded[:, -1] + 1 - expected
    added = dict(zip(HOLDOUT_COLUMNS, (held.position, expected, residuals, scores), strict=True))
    table = held.frame().reset_index(drop=True).assign(**added)

    results = fit._scored(table, _at_observed(joint.log_softmax(-1), held).sum(-1))
    results.metrics["holdout_rmse"] = float(np.sqrt(np.square(residuals).mean()))
    results.metrics |= holdout_scores(fit._survey, held, probabilities[:, 1:].sum(1).numpy())
    return results


def _joint(mixture: GaussianMixture, rows: Survey) -> Tensor:
    """log p(covariates, level), as (chain, draw, row, level)."""
    lower, upper = (torch.from_numpy(bound[:, :-1]) for bound in rows.intervals())
    edges = torch.from_numpy(rows.columns[-1].edges)
    result = lower.new_empty(*mixture.log_weights.shape[:2], len(rows), len(edges) - 1)
    for period in np.unique(rows.period):
        members = torch.from_numpy(rows.period == period)
        result[:, :, members] = level_log_likelihoods(mixture.period(period), lower[members], upper[members], edges)
    return result


def _at_observed(per_level: Tensor, rows: Survey) -> Tensor:
    levels = torch.from_numpy(np.nan_to_num(rows.recorded[:, -1])).long()
    return per_level[..., torch.arange(len(rows)), levels]

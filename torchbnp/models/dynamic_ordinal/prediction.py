"""Probabilities of the response for single rows: predictions, hold-out scores and LPML."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.survey import Survey
from torchbnp.modelling.fit import Fit, holdout_results
from torchbnp.models.dynamic_ordinal.baseline import holdout_scores
from torchbnp.models.dynamic_ordinal.intake import HOLDOUT_COLUMNS
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.reporting.results import Results


def probability_table(mixture: GaussianMixture, rows: Survey, index: pd.Index, interval: float) -> pd.DataFrame:
    axes = {"row": index.to_flat_index(), "level": rows.columns[-1].labels}
    return band_table(_joint(mixture, rows).softmax(-1), axes, interval)


def log_likelihoods(mixture: GaussianMixture, rows: Survey) -> Tensor:
    """Of each whole row. Densities are per unit of the user's."""
    joint, missing = _joint(mixture, rows), torch.from_numpy(np.isnan(rows.recorded[:, -1]))
    standard = torch.where(missing, joint.logsumexp(-1), _at_observed(joint, rows))
    return standard + torch.from_numpy(rows.log_stretch())


def score_responses(fit: Fit, mixture: GaussianMixture, held: Survey) -> Results:
    """Of rows that the fit did not see, given their covariates. Levels are numbered from 1 for the residuals."""
    joint = _joint(mixture, held)
    probabilities = joint.softmax(-1).mean((0, 1))
    expected = (probabilities * torch.arange(1, joint.shape[-1] + 1)).sum(-1).numpy()
    scores = _at_observed(probabilities, held).log().numpy()
    residuals = held.recorded[:, -1] + 1 - expected
    added = dict(zip(HOLDOUT_COLUMNS, (held.position, expected, residuals, scores), strict=True))
    table = held.frame().reset_index(drop=True).assign(**added)

    results = holdout_results(fit, table, _at_observed(joint.log_softmax(-1), held).sum(-1))
    results.metrics["holdout_rmse"] = float(np.sqrt(np.square(residuals).mean()))
    results.metrics |= holdout_scores(fit.problem.data, held, probabilities[:, 1:].sum(1).numpy())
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

"""Probabilities of the response for single rows: predictions, hold-out scores and LPML."""

import numpy as np
import torch
from torch import Tensor

from torchbnp.data.structures.survey import Survey
from torchbnp.fisheries.scoring import at_observed
from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture


def log_probabilities(mixture: GaussianMixture, rows: Survey) -> Tensor:
    """Of each level given the row's covariates."""
    return _joint(mixture, rows).log_softmax(-1)


def log_likelihoods(mixture: GaussianMixture, rows: Survey) -> Tensor:
    """Of each whole row. Densities are per unit of the user's."""
    joint, missing = _joint(mixture, rows), torch.from_numpy(np.isnan(rows.recorded[:, -1]))
    standard = torch.where(missing, joint.logsumexp(-1), at_observed(joint, rows))
    return standard + torch.from_numpy(rows.log_stretch())


def _joint(mixture: GaussianMixture, rows: Survey) -> Tensor:
    """log p(covariates, level), as (chain, draw, row, level)."""
    lower, upper = (torch.from_numpy(bound[:, :-1]) for bound in rows.intervals())
    edges = torch.from_numpy(rows.columns[-1].edges)
    result = lower.new_empty(*mixture.log_weights.shape[:2], len(rows), len(edges) - 1)
    for period in np.unique(rows.period):
        members = torch.from_numpy(rows.period == period)
        result[:, :, members] = level_log_likelihoods(mixture.period(period), lower[members], upper[members], edges)
    return result

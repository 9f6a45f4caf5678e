"""Predictive criteria from pointwise log likelihoods."""

import torch
from torch import Tensor


def pointwise_criteria(log_likelihood: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """Each row's terms, from (draw, row) and the draws' weights.

    log_cpo is log p(row | other rows) as a harmonic mean, and sums to the LPML. The WAIC on the same scale sums
    log_density − penalty.
    """
    log_weights = weights.log()[:, None]
    centred = log_likelihood - weights @ log_likelihood
    return {
        "log_cpo": -(log_weights - log_likelihood).logsumexp(0),
        "log_density": (log_weights + log_likelihood).logsumexp(0),
        "penalty": weights @ centred.square() / (1 - torch.dot(weights, weights)),
    }

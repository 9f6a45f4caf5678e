"""Predictive criteria from pointwise log likelihoods."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

VALUES_PER_BLOCK = 2**23


def row_blocks(rows: int, values_per_row: int) -> list[NDArray[np.int64]]:
    """The rows' indices, in blocks of bounded memory."""
    step = max(1, VALUES_PER_BLOCK // values_per_row)
    return [np.arange(start, min(start + step, rows)) for start in range(0, rows, step)]


def pointwise_table(labels: Mapping[str, Any], log_likelihoods: Iterable[Tensor], weights: Tensor) -> pd.DataFrame:
    """`pointwise_criteria` after the rows' labels, from successive blocks of (chain, draw, row)."""
    parts = [pointwise_criteria(block.flatten(0, 1), weights) for block in log_likelihoods]
    return pd.DataFrame({**labels} | {key: torch.cat([part[key] for part in parts]).numpy() for key in parts[0]})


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

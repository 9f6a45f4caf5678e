"""Predictive criteria from pointwise log likelihoods."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

VALUES_PER_BLOCK = 2**23
PARETO_LIMIT, SHORTEST_TAIL = 0.7, 5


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
    log_density − penalty. log_cpo is unreliable where pareto_k is above `PARETO_LIMIT`.
    """
    log_weights = weights.log()[:, None]
    centred = log_likelihood - weights @ log_likelihood
    return {
        "log_cpo": -(log_weights - log_likelihood).logsumexp(0),
        "log_density": (log_weights + log_likelihood).logsumexp(0),
        "penalty": weights @ centred.square() / (1 - torch.dot(weights, weights)),
        "pareto_k": pareto_k(log_weights - log_likelihood),
    }


def pareto_k(log_ratios: Tensor) -> Tensor:
    """The shape of the tail of each row's importance ratios, (draw, row), as in Pareto smoothed importance sampling.

    It is Zhang and Stephens's (2009) estimate, shrunk towards ½ by ten values. NaN if the tail is too short or flat.
    """
    length = math.ceil(min(len(log_ratios) / 5, 3 * math.sqrt(len(log_ratios))))
    if length < SHORTEST_TAIL:
        return torch.full_like(log_ratios[0], math.nan)
    largest = log_ratios.topk(length + 1, 0).values
    ratios = (largest - largest[0]).exp()
    excess, size = ratios[:-1] - ratios[-1], 30 + int(math.sqrt(length))
    steps = 1 - (size / (torch.arange(size, dtype=excess.dtype)[:, None] + 0.5)).sqrt()
    candidates = 1 / excess[0] + steps / (3 * excess[-int(length / 4 + 0.5)])
    shapes = torch.stack([(-candidate * excess).log1p().mean(0) for candidate in candidates])
    likeliest = (candidates * (length * ((-candidates / shapes).log() - shapes - 1)).softmax(0)).sum(0)
    return (length * (-likeliest * excess).log1p().mean(0) + 10 * 0.5) / (length + 10)

"""The evidence for a longer truncation against a shorter, from draws at both (Meng and Wong 1996).

Draws at the shorter level, given further atoms from the prior, and draws at the longer live on one space. Their
unnormalised densities differ only by the gain in likelihood.
"""

import math
from typing import Any

import scipy  # its slow submodules load on first use
import torch
from torch import Generator, Tensor

from torchbnp.inference.growable import Growable

LEAST_OVERLAP = 30  # draws' worth; were they independent, the standard error would be below 1 / √30
WIDEST = 1e4  # log ratio that is searched


def gain_on_growing(kernel: Growable, state: Any, level: int, rng: Generator) -> Tensor:
    running = kernel.begin(state)
    before = kernel.log_likelihood(running)
    for reached in range(kernel.level, level):
        running, _ = kernel.add_atoms(state, running, reached, rng)
    return kernel.log_likelihood(running) - before


def gain_over_shortened(kernel: Growable, state: Any, level: int) -> Tensor:
    """Infinite if the shorter level has no atom."""
    longer, shorter = (kernel.log_likelihood(kernel.begin(each)) for each in (state, kernel.shortened(state, level)))
    return torch.where(shorter.isnan(), torch.inf, longer - shorter)


def bridged(from_shorter: Tensor, from_longer: Tensor) -> tuple[float, float]:
    """The log evidence ratio, from the gains of the draws at each level, and its error were they independent.

    NaN if the two sets overlap too little.
    """
    gains = torch.cat([from_shorter, from_longer]) + math.log(len(from_longer) / len(from_shorter))

    def surplus(log_ratio: float) -> float:
        """The draws that this ratio would ascribe to the longer level, less those that came from it."""
        return float((gains - log_ratio).sigmoid().sum()) - len(from_longer)

    if not surplus(-WIDEST) > 0 > surplus(WIDEST):
        return math.nan, math.nan
    log_ratio = scipy.optimize.brentq(surplus, -WIDEST, WIDEST)
    chance = (gains - log_ratio).sigmoid()
    overlap, most = float((chance * (1 - chance)).sum()), 1 / (1 / len(from_shorter) + 1 / len(from_longer))
    if overlap < min(LEAST_OVERLAP, most / 2):
        return math.nan, math.nan
    return log_ratio, math.sqrt(max(0, 1 / overlap - 1 / most))

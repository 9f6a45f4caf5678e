"""The probability of labels under beta sticks, with the sticks integrated out."""

import torch
from torch import Tensor

from torchbnp.ops.runtime.dispatch import op

LOG_LARGE, LOG_HUGE = 14.0, 34.0  # beyond the first, log-gammas would cancel; beyond the second, whole numbers blur


@op
def stick_terms(counts: Tensor, a: Tensor, b: Tensor, log_extra: Tensor) -> Tensor:
    """log E v^taken (1 − v)^passed for each v ~ Beta(a, b), as (chain, stick).

    counts: (chain, component). a and b: (chain or 1, stick). A further exp(log_extra) rows, (chain,), pass every stick.
    """
    sticks = a.shape[1]
    taken, passed = counts[:, :sticks], (counts.sum(1, keepdim=True) - counts.cumsum(1))[:, :sticks]
    log_second = torch.logaddexp((b + passed).log(), log_extra[:, None])
    return (a + b).lgamma() - b.lgamma() + (a + taken).lgamma() - a.lgamma() - log_rising(log_second, a + taken)


def log_rising(log_start: Tensor, steps: Tensor) -> Tensor:
    """log Γ(start + steps) − log Γ(start), by Stirling's formula when the start is large."""
    start = log_start.clamp(max=2 * LOG_HUGE).exp()
    stirling = steps * (log_start - 1) + (start + steps - 0.5) * (steps / start).log1p()
    return torch.where(log_start < LOG_LARGE, (start + steps).lgamma() - start.lgamma(), stirling)

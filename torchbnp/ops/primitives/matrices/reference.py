"""Small matrices, in PyTorch."""

import torch
from torch import Tensor


def whitening_of(precision: Tensor) -> Tensor:
    """The lower triangle W for which WᵀW is the precision. It is not a number where there is none.

    That is a Cholesky factor taken from the last column backwards. precision: (..., column, column).
    """
    factor, failed = torch.linalg.cholesky_ex(precision.flip(-2, -1))
    return factor.flip(-2, -1).mT.masked_fill(failed[..., None, None] > 0, torch.nan)

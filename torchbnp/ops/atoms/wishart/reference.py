"""Inverse-Wishart covariances, as whitening matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.random.reference import chi_squares, normals
from torchbnp.ops.runtime.dispatch import op


class WhiteningPrior(NamedTuple):
    """Every component's covariance is InverseWishart(df, scale), with `fixed` as in `draw_whitening`."""

    df: float
    scale: Tensor  # (chain, column, column)
    fixed: Tensor  # (column,)

    def for_shares(self) -> "WhiteningPrior":
        """With a first axis on `fixed`, as `in_shares` needs."""
        return WhiteningPrior(float(self.df), self.scale, self.fixed[None])


@op
def draw_whitening(df: Tensor, scale: Tensor, fixed: Tensor, key: Tensor) -> Tensor:
    """Lower-triangular W such that (WᵀW)⁻¹ ~ InverseWishart(df, scale), by Bartlett's decomposition.

    df: (chain, component). scale: (chain, component, column, column). The rows of W are independent, so holding the
    columns marked in `fixed` at variance 1 given the columns before them only replaces their diagonal entries.
    """
    factor = torch.linalg.cholesky_ex(scale).L
    lost = torch.arange(1 - scale.shape[-1], 1, device=df.device)
    squares = chi_squares(key, df[..., None] + lost, start=scale[0].numel()).to(scale.dtype)
    diagonal = torch.where(fixed, factor.diagonal(dim1=-2, dim2=-1), squares.sqrt())
    bartlett = normals(key, *scale.shape[1:]).to(scale.dtype).tril(-1) + diagonal.diag_embed()
    return torch.linalg.solve_triangular(factor, bartlett, upper=False, left=False).contiguous()

"""Inverse-Wishart covariances, as whitening matrices."""

import torch
from torch import Tensor

from torchbnp.ops.dispatch import op
from torchbnp.ops.random import normals


@op
def bartlett_whitening(scale: Tensor, chi_squares: Tensor, fixed: Tensor, key: Tensor) -> Tensor:
    """Lower-triangular W such that (WᵀW)⁻¹ ~ InverseWishart(df, scale), by Bartlett's decomposition.

    scale: (chain, component, column, column). chi_squares: (chain, component, column), where entry j (from 1) has
    df − columns + j degrees of freedom. The rows of W are independent, so holding the columns marked in `fixed` at
    variance 1 given the columns before them only replaces those diagonal entries.
    """
    factor = torch.linalg.cholesky_ex(scale).L
    diagonal = torch.where(fixed, factor.diagonal(dim1=-2, dim2=-1), chi_squares.sqrt())
    bartlett = normals(key, *scale.shape[1:]).to(scale.dtype).tril(-1) + diagonal.diag_embed()
    return torch.linalg.solve_triangular(factor, bartlett, upper=False, left=False).contiguous()

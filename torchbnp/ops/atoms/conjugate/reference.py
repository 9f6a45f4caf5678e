"""The two ends of a normal-inverse-Wishart draw, on either side of the covariances'."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.random.reference import normals
from torchbnp.ops.runtime.dispatch import op


class ConjugateHyperparameters(NamedTuple):
    """μ_k ~ N(centre, Σ_k / shrinkage)."""

    centre: Tensor  # m: (chain, column)
    shrinkage: Tensor  # κ: (chain,)


@op
def pool(
    counts: Tensor, totals: Tensor, scatter: Tensor, means: Tensor, centre: Tensor, shrinkage: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and scatter of each component's rows together with the prior, as `shrinkage` rows at `centre`.

    counts: (chain, component). scatter: about `means`.
    """
    count, prior, gap = counts[..., None], shrinkage[:, None, None], centre[:, None] - means
    step = (totals - count * means + prior * gap) / (prior + count)
    scatter = scatter + _outer(prior * gap, gap) - _outer((prior + count) * step, step)
    return means + step, scatter * count.clamp(max=1)[..., None]


@op
def draw_means(pooled: Tensor, whitening: Tensor, counts: Tensor, shrinkage: Tensor, key: Tensor) -> Tensor:
    """μ_k ~ N(pooled mean, Σ_k / (shrinkage + count))."""
    noise = torch.linalg.solve_triangular(whitening, normals(key, *pooled.shape[1:])[..., None], upper=False)
    return pooled + noise[..., 0] / (shrinkage[:, None] + counts).sqrt()[..., None]


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return first[..., None] * second[..., None, :]

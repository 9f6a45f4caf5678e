"""A mixture of finite mixtures' number of components and their weights, given the components' counts."""

import torch
from torch import Tensor

from torchbnp.ops.primitives.random.reference import chi_squares, uniforms
from torchbnp.ops.runtime.dispatch import op


@op
def draw_finite_weights(key: Tensor, counts: Tensor, log_sizes: Tensor, concentration: Tensor) -> Tensor:
    """The log masses, which are not normalised. The components that have no rows take the first empty places.

    K components, of which t have rows, have a probability in proportion to exp(log_sizes[K − 1]) / (K − t)!.
    counts, log_sizes: (chain, component). concentration: each component's, (chain,).
    """
    is_empty = counts == 0
    spare = torch.arange(1, counts.shape[1] + 1, device=key.device) - (~is_empty).sum(1, keepdim=True).double()
    terms = (log_sizes - (spare.clamp(min=0) + 1).lgamma()).masked_fill(spare < 0, -torch.inf)
    drawn = spare.gather(1, (terms - (-uniforms(key, counts.shape[1]).log()).log()).argmax(1, keepdim=True))
    squares = chi_squares(key, 2 * (concentration[:, None] + counts), start=counts.shape[1])
    return squares.log().masked_fill(is_empty & (is_empty.cumsum(1) > drawn), -torch.inf)

"""Stick-breaking weights given the components' counts, with the label swaps that let them mix."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchbnp.ops.primitives.random.reference import chi_squares, uniforms
from torchbnp.ops.runtime.dispatch import op


@op
def draw_beta_sticks(key: Tensor, counts: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Swap even and then odd pairs of neighbours with the sticks integrated out, and draw v_k ~ Beta(a_k, b_k) anew.

    counts: (chain, component). a and b: (chain, component − 1), since the last component takes what is left.
    Returns the log weights, and the old label of each new one.
    """
    size = counts.shape[1]
    uniform, place = uniforms(key, 3, size), torch.arange(size, device=key.device)
    order = place.expand(len(key), -1)
    for parity in (0, 1):
        partner = (place + 1 - 2 * ((place + parity) % 2)).clamp(0, size - 1)
        gain = pad(_log_beta(*_shapes(counts[:, partner], a, b)) - _log_beta(*_shapes(counts, a, b)), (0, 1))
        swapped = uniform[:, 0, torch.minimum(place, partner)].log() < gain + gain[:, partner]
        moved = torch.where(swapped & (counts != counts[:, partner]), partner, place)
        counts, order = counts.gather(1, moved), order.gather(1, moved)
    shapes = torch.stack(_shapes(counts, a, b), 1)
    log_gammas = chi_squares(key, 2 * shapes + 2, start=3 * size).log() + uniform[:, 1:, :-1].log() / shapes
    gap = log_gammas[:, 0] - log_gammas[:, 1]
    is_flat = shapes[:, 0] == 1  # as are a Dirichlet process's empty sticks. Then 1 − v is U^(1 / b)
    log_left = torch.where(is_flat, uniform[:, 2, :-1].log() / shapes[:, 1], logsigmoid(-gap))
    log_taken = torch.where(is_flat, (-log_left.expm1()).log(), logsigmoid(gap))
    return pad(log_left.cumsum(1), (1, 0)) + pad(log_taken, (0, 1)), order


def _shapes(counts: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return a + counts[:, :-1], b + (counts.sum(1, keepdim=True) - counts.cumsum(1))[:, :-1]


def _log_beta(first: Tensor, second: Tensor) -> Tensor:
    return first.lgamma() + second.lgamma() - (first + second).lgamma()

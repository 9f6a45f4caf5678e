"""Paths of a hidden Markov chain, by forward filtering and backward sampling."""

import torch
from torch import Tensor

from torchbnp.ops.primitives.random.reference import uniforms
from torchbnp.ops.runtime.dispatch import op


@op
def draw_regime_path(log_likelihoods: Tensor, log_initial: Tensor, log_transitions: Tensor, key: Tensor) -> Tensor:
    """Draw the whole path from its posterior, as (chain, period). A move of log probability −∞ is never made.

    log_likelihoods: (chain, period, regime). log_initial: (chain, regime). log_transitions: (chain, from, to).
    Both passes are parallel scans, so they take log₂(periods) steps.
    """
    periods, regimes = log_likelihoods.shape[1:]
    reaches = [2**power for power in range((periods - 1).bit_length())]
    first = log_initial[:, None, None].expand(-1, 1, regimes, -1)
    products = torch.cat([first, log_transitions[:, None].expand(-1, periods - 1, -1, -1)], 1)
    products = products + log_likelihoods[:, :, None]
    for reach in reaches:
        joined = (products[:, :-reach, :, :, None] + products[:, reach:, None]).logsumexp(3)
        products = torch.cat([products[:, :reach], joined - joined.amax((2, 3), keepdim=True)], 1)

    # Each period's regime as a function of the next one's. The last depends on nothing, and so does any composition.
    onward = log_transitions.mT[:, None].expand(-1, periods - 1, -1, -1)
    cumulative = (products[:, :, :1] + torch.cat([onward, torch.zeros_like(first)], 1)).softmax(3).cumsum(3)
    choices = (cumulative < uniforms(key, periods)[..., None, None] * cumulative[..., -1:]).sum(3)
    for reach in reaches:
        choices = torch.cat([choices[:, :-reach].gather(2, choices[:, reach:]), choices[:, -reach:]], 1)
    return choices[..., 0].contiguous()


def log_sum_over_paths(log_likelihoods: Tensor, log_transitions: Tensor) -> Tensor:
    """The log likelihood with the path summed out and every first regime weighted by 1, as (chain,)."""
    products = log_transitions[:, None] + log_likelihoods[:, 1:, None]
    while (count := products.shape[1]) > 1:
        joined = (products[:, : count - 1 : 2, :, :, None] + products[:, 1::2, None]).logsumexp(3)
        products = torch.cat([joined, products[:, count - count % 2 :]], 1)
    return (log_likelihoods[:, 0] + products.logsumexp(3).sum(1)).logsumexp(1)

"""A truncated Dirichlet process's weights given the components' counts, together with the components' order."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.ops.primitives.random.reference import chi_squares, uniforms
from torchbnp.ops.runtime.dispatch import op

FEW = 64  # rejections


class Pieces(NamedTuple):
    log_masses: Tensor  # (chain, component)
    edge: Tensor  # the log of what the sticks leave: (chain,)
    rejections: Tensor  # the draws that fell there, if that is renormalised away: (chain,)


@op
def draw_dirichlet_sticks(
    key: Tensor, counts: Tensor, pieces: Pieces, concentration: Tensor, renormalised: bool
) -> tuple[Pieces, Tensor]:
    """Also returns the old label of each new one.

    Rejections, or else the rows of the last component, pass every stick, so they add to the concentration. With the
    sticks integrated out, the order is that of a race: a cluster arrives at the rate of its size, and empty components
    at that of the concentration. It stands unless one more empty component would arrive before the last cluster.
    """
    sticks = counts.shape[1] - (not renormalised)
    uniform, own, rejections = uniforms(key, 2 * sticks + 2), counts[:, :sticks], pieces.rejections
    waits = -uniform[:, :-1].log()
    if renormalised:
        rejections = _few_rejections(rejections, counts.sum(1), pieces.edge, uniform[:, -1])
    rate = (concentration + (rejections if renormalised else counts[:, -1]))[:, None]

    empty = (waits[:, :sticks] * (own == 0)).cumsum(1) / rate
    times = torch.where(own > 0, waits[:, :sticks] / own, empty)
    stands = times.amax(1, keepdim=True) < empty[:, -1:] + waits[:, -1:] / rate
    order = torch.where(stands, times.argsort(dim=1, stable=True), torch.arange(sticks, device=key.device))

    # 1 − v ~ Beta(passed, 1 + taken), which is Beta(passed, 1) × Beta(passed + 1, taken).
    taken = own.gather(1, order)
    passed = rate + (own.sum(1, keepdim=True) - taken.cumsum(1))
    squares = chi_squares(key, 2 * torch.stack([taken.clamp(min=1), passed + 1], 2), start=2 * sticks + 2)
    hazards = waits[:, sticks:-1] / passed + (taken > 0) * (squares[..., 0] / squares[..., 1]).log1p()
    log_reached = pad(-hazards.cumsum(1), (1, 0))
    log_masses = (log_reached + pad((-(-hazards).expm1()).log(), (0, 1)))[:, : counts.shape[1]]
    return Pieces(log_masses, log_reached[:, -1], rejections), pad(order, (0, counts.shape[1] - sticks), value=sticks)


def _few_rejections(rejections: Tensor, rows: Tensor, edge: Tensor, uniform: Tensor) -> Tensor:
    """Their negative binomial, given that they are below FEW. A larger number stays as it is."""
    number = torch.arange(1, FEW, device=rows.device)
    cumulative = (
        pad((((rows[:, None] + number - 1) / number).log() + edge[:, None]).cumsum(1), (1, 0)).softmax(1).cumsum(1)
    )
    return torch.where(rejections < FEW, (cumulative < uniform[:, None] * cumulative[:, -1:]).sum(1), rejections)

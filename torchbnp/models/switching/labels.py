"""Giving the regimes the same names in every chain and draw, and checking that they keep them."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchbnp.base.named import Named

SWAPPED_LIMIT = 0.1  # of the draws
CLEAR_GAIN = 0.25  # the share of periods that renaming must bring into agreement, to count as a swap
MATCHED_PERIODS, MATCHED_CELLS, ROUNDS = 2000, 2**24, 5


def low_to_high(paths: Tensor, response: NDArray[np.float64], regimes: int) -> Tensor:
    """The sampled regime that each name goes to, (chain, draw, regime). response: (period,), with NaN in the gaps.

    Each path is matched to the mean of the matched paths, as in Papastamoulis and Iliopoulos (2010). Sorting each draw
    by its response would confuse regimes that differ in spread or slope alone.
    """
    periods = np.flatnonzero(~np.isnan(response))
    periods = periods[:: 1 + len(periods) // MATCHED_PERIODS]
    blocks = paths[..., periods].flatten(0, 1).split(1 + MATCHED_CELLS // (len(periods) * regimes))
    unit = np.eye(regimes, dtype=np.float32)
    pivot = unit[blocks[-1][-1].numpy()].T  # (name, period)
    for _ in range(ROUNDS):
        orders, visits = [], np.zeros_like(pivot)
        for block in blocks:
            own = unit[block.numpy()]
            orders.append(np.array([linear_sum_assignment(table, maximize=True)[1] for table in pivot @ own]))
            visits += np.take_along_axis(own, orders[-1][:, None], 2).sum(0).T
        pivot = visits / visits.sum(0)
    with np.errstate(invalid="ignore"):  # a regime that is never visited comes last
        by_response = np.argsort(pivot @ response[periods] / pivot.sum(1))
    return torch.from_numpy(np.concatenate(orders)[:, by_response]).unflatten(0, paths.shape[:2])


def renamed(draws: Named, order: Tensor) -> Named:
    """All records but the path have the regime as their third axis."""
    moved = {
        name: values.take_along_dim(order.reshape(*order.shape, *[1] * (values.dim() - 3)), 2)
        for name, values in draws.items()
        if name != "path"
    }
    moved["transitions"] = moved["transitions"].take_along_dim(order[:, :, None], 3)
    names = order.argsort(2).to(draws["path"].dtype)
    return (
        draws
        | moved
        | {"path": torch.stack([a.gather(1, b.long()) for a, b in zip(names, draws["path"], strict=True)])}
    )


def label_warnings(paths: NDArray[np.int8], names: list[str]) -> list[str]:
    """paths: (chain, draw, period). Each is matched to the first chain's most frequent regimes."""
    visits = np.eye(len(names), dtype=np.float32)[paths]
    reference = np.eye(len(names), dtype=np.float32)[visits[0].sum(0).argmax(1)]
    agreement = visits.swapaxes(2, 3) @ reference / paths.shape[2]
    swapped = np.array([[_gain(table) > CLEAR_GAIN for table in chain] for chain in agreement])
    advice = (
        "Results by regime then mix different regimes. Tell them apart in model.regimes, by 'periods' or by 'mean' "
        "and 'variance', or fit fewer."
    )
    if len(chains := np.flatnonzero(swapped.mean(1) > 0.5)) and 0 not in chains:
        renamed = linear_sum_assignment(agreement[chains[0]].mean(0), maximize=True)[1]
        own = int((renamed != np.arange(len(names))).argmax())
        return [
            f"The chains disagree on which regime is which: {len(chains)} of {len(paths)} differ from chain 0. Chain "
            f"{chains[0]} calls '{names[own]}' what chain 0 calls '{names[renamed[own]]}'. {advice}"
        ]
    if swapped.mean() > SWAPPED_LIMIT:
        return [f"The regimes swap names within the chains, in {swapped.mean():.0%} of the draws. {advice}"]
    return []


def _gain(agreement: NDArray[np.float32]) -> float:
    return agreement[linear_sum_assignment(agreement, maximize=True)].sum() - agreement.trace()

"""Whether the regimes keep their names from chain to chain, and from draw to draw."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

SWAPPED_LIMIT = 0.1  # of the draws
CLEAR_GAIN = 0.25  # the share of periods that renaming must bring into agreement, to count as a swap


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

"""Signs that a column was put together from sources that recorded it differently."""

import numpy as np
from numpy.typing import NDArray

CODE_JUMP, FAR_JUMP = 4, 20
UNIT_RATIOS = (10, 100, 1000)
RATIO_TOLERANCE = 0.2  # in log₁₀: the two groups need not have been the same size to start with
VALLEY_WIDTH, VALLEY_SHARE = 0.1, 0.03  # in log₁₀, and of the smaller group
FEWEST_ROWS, SMALLEST_SHARE = 5, 0.005


def has_two_code_scales(codes: list[float]) -> bool:
    """Whether sorted codes fall into runs such as 1–4 and 61–64, which size would put in the wrong order."""
    steps = np.diff(codes)
    runs = np.split(np.array(codes), np.flatnonzero(steps >= CODE_JUMP) + 1)
    if len(runs) < 2 or max(map(len, runs)) < 2 or steps[steps < CODE_JUMP].max() > 2:
        return False
    same_endings = all(len(run) > 1 and set(run % 10) & set(runs[0] % 10) for run in runs)
    return same_endings or bool(steps[steps >= CODE_JUMP].min() >= FAR_JUMP)


def unit_warnings(name: str, values: NDArray[np.float64]) -> list[str]:
    """Positive values in two groups a power of ten apart, with next to nothing between them."""
    values = np.sort(values[values > 0]) if (values >= 0).all() else values[:0]
    logs, fewest = np.log10(values), max(FEWEST_ROWS, SMALLEST_SHARE * len(values))
    for cut in np.arange(logs[0], logs[-1], VALLEY_WIDTH / 4) if len(values) else ():
        below, split, above = np.searchsorted(logs, [cut - VALLEY_WIDTH / 2, cut, cut + VALLEY_WIDTH / 2])
        smaller = min(split, len(values) - split)
        if smaller < fewest or above - below > VALLEY_SHARE * smaller:
            continue
        low, high = np.median(values[:split]), np.median(values[split:])
        ratio = min(UNIT_RATIOS, key=lambda each: abs(np.log10(high / low / each)))
        if abs(np.log10(high / low / ratio)) < RATIO_TOLERANCE and _are_alike(logs[:split], logs[split:], ratio):
            return [
                f"Column '{name}' falls into two groups about {'ten' if ratio == 10 else ratio} times apart: "
                f"{split:,} values around {low:.3g} and {len(values) - split:,} around {high:.3g}. If they are in "
                "different units, such as cm and mm, convert them; they are fitted as they stand."
            ]
    return []


def _are_alike(low: NDArray[np.float64], high: NDArray[np.float64], ratio: int) -> bool:
    """A change of unit keeps the spread of the logs. The thin tail of a skewed column, or a few ties, do not."""
    spreads = sorted(np.subtract(*np.quantile(group, [0.9, 0.1])) for group in (low, high))
    return bool(spreads[0] > spreads[1] / 3 and spreads[1] < 0.8 * np.log10(ratio))

"""Taking from each product or power what its lower terms explain, so that no prior depends on where zero lies.

Shifting `year` adds a multiple of `zone` to the term `zone:year`, and a multiple of `year` to `I(year ** 2)`. What is
left of each after regressing it on those lower terms does not change.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchbnp.data.structures.columns import Floats


class Rank(NamedTuple):
    """Of a term."""

    columns: frozenset[str]  # of the data, that it reads
    degree: float
    is_numeric: bool  # whether any of them enters as a number, and not by its levels

    def lies_under(self, other: "Rank") -> bool:
        return bool(self.columns) and self.columns <= other.columns and self._order < other._order

    @property
    def _order(self) -> tuple[int, float]:
        return len(self.columns), self.degree


def rotation(matrix: Floats, ranks: Sequence[Rank]) -> Floats | None:
    """R, for which each numeric term of matrix @ R is uncorrelated with those under it, and has an sd of ½.

    None if they all are already. matrix: of full rank, with each term scaled, and centred if there is an intercept.
    """
    ones, result = np.ones(len(matrix)), np.eye(matrix.shape[1])
    has_intercept = any(not rank.columns for rank in ranks)
    # Without an intercept, a factor with all its levels may still give a constant.
    factors = np.flatnonzero([not rank.is_numeric for rank in ranks])
    constant = result[:, factors] @ np.linalg.lstsq(matrix[:, factors], ones)[0]
    has_constant = np.allclose(matrix @ constant, 1)
    changed = False
    for rank in {rank for rank in ranks if rank.is_numeric}:
        own = [j for j, other in enumerate(ranks) if other == rank]
        lower = [j for j, other in enumerate(ranks) if other.lies_under(rank)]
        if lower or (has_constant and not has_intercept):
            basis = np.column_stack([np.eye(len(ranks))[:, lower], *[constant] * has_constant])
            rest = result[:, own] - basis @ np.linalg.lstsq(matrix @ basis, matrix[:, own])[0]
            result[:, own] = rest / (2 * np.sqrt(np.square(matrix @ rest).mean(0)))
            changed = True
    return result if changed else None

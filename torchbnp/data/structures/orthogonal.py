"""Standard terms on which independent normal priors depend on no covariate's zero and no factor's reference level.

Shifting `year` adds a multiple of `zone` to the term `zone:year`, and a multiple of `year` to `I(year ** 2)`. What is
left of each after regressing it on those lower terms does not change. Another reference level mixes a factor's terms
among themselves. Once they are orthonormal that is only a rotation, which such priors do not notice.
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
    has_levels: bool  # whether any enters by its levels

    def lies_under(self, other: "Rank") -> bool:
        return bool(self.columns) and self.columns <= other.columns and self._order < other._order

    @property
    def _order(self) -> tuple[int, float]:
        return len(self.columns), self.degree


def rotation(matrix: Floats, ranks: Sequence[Rank]) -> Floats | None:
    """R, for which each term of matrix @ R is uncorrelated with those under it, and all levels are treated alike.

    None if that is already so. matrix: of full rank, with each term scaled, and centred if there is an intercept.
    """
    identity = np.eye(matrix.shape[1])
    has_intercept = any(not rank.columns for rank in ranks)
    # Without an intercept, a factor with all its levels may still give a constant.
    factors = np.flatnonzero([not rank.is_numeric for rank in ranks])
    constant = identity[:, factors] @ np.linalg.lstsq(matrix[:, factors], np.ones(len(matrix)))[0]
    has_constant = np.allclose(matrix @ constant, 1)
    result = identity.copy()
    for rank in {rank for rank in ranks if rank.columns}:
        own = [j for j, other in enumerate(ranks) if other == rank]
        lower = [j for j, other in enumerate(ranks) if other.lies_under(rank)]
        under = np.column_stack([identity[:, lower], *[constant] * has_constant])
        if not rank.is_numeric:
            if has_constant and np.allclose(constant[own], 0):
                levels_under = under[:, [*(not ranks[j].is_numeric for j in lower), True]]
                result[:, own] = _rest(matrix, _exchangeable(matrix, identity[:, own], levels_under), under)
        elif lower or rank.has_levels or (has_constant and not has_intercept):
            rest = _rest(matrix, identity[:, own], under)
            rest = rest / np.sqrt(np.square(matrix @ rest).mean(0))
            if rank.has_levels:
                rest = rest @ _whitening(matrix @ rest / np.sqrt(len(matrix)))
            result[:, own] = rest / 2
    return None if np.array_equal(result, identity) else result


def _rest(matrix: Floats, terms: Floats, under: Floats) -> Floats:
    """What least squares on `under` leaves of `terms`. All three are given as combinations of the matrix's columns."""
    return terms - under @ np.linalg.lstsq(matrix @ under, matrix @ terms)[0]


def _exchangeable(matrix: Floats, terms: Floats, under: Floats) -> Floats:
    """Contrasts under which the difference of any two levels has a coefficient's prior, however common the levels."""
    codes = (matrix @ np.hstack([terms, under])).round(9) + 0.0  # without negative zeros
    _, first = np.unique(np.ascontiguousarray(codes).view(f"V{8 * codes.shape[1]}"), return_index=True)
    cells = matrix[first]
    contrasts = _rest(cells, terms, under)
    return contrasts @ _whitening(cells @ contrasts) / np.sqrt(2)


def _whitening(columns: Floats) -> Floats:
    """The symmetric W for which columns @ W are orthonormal."""
    squares, directions = np.linalg.eigh(columns.T @ columns)
    return directions / np.sqrt(squares) @ directions.T

"""The matrix X that turns effects into the predictor, held as a product of two sparse ones.

A term depends on one column, which has far fewer distinct values than there are rows. So a `table` first gives the
terms at each distinct value, and each row then looks up one value for each column. The effects of the largest group
come last. The others are called dense, since their precision is a full matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchbnp.ops.primitives.sums.reference import run_sums
from torchbnp.regression.terms import Columns, Term, largest_group


class Sparse(NamedTuple):
    """For the fused kernel: the table, its transpose and the look-ups' transpose, one under another in compressed rows.

    Here the table and the look-ups have the groups too.
    """

    first_line: Tensor  # of each matrix, and then the end
    starts: Tensor
    places: Tensor
    values: Tensor
    row_places: Tensor  # (look-up, row), with an even number of look-ups
    row_factors: Tensor


class Overlap(NamedTuple):
    """The pairs of a group and a dense effect that share a row, listed by group and again by effect.

    The first effects, which are coefficients and splines, meet nearly every group. They are `leading`, and not listed.
    """

    leading: int
    group: Tensor
    effect: Tensor
    group_starts: Tensor
    by_effect: Tensor
    effect_starts: Tensor


@dataclass(frozen=True)
class Design:
    table: Tensor  # (value, dense effect)
    places: Tensor  # in the table: (look-up, row)
    factors: Tensor  # (look-up, row)
    group: Tensor  # (row,), which never falls
    groups: int
    sparse: Sparse
    overlap: Overlap

    @classmethod
    def of(cls, terms: list[Term], columns: Columns) -> "Design":
        """terms: with the largest group last. columns: sorted by that group's."""
        last = largest_group(terms)
        rows = len(next(iter(columns.values())))
        table, places, factors = _looked_up([term for term in terms if term is not last], columns, rows)
        row = np.tile(np.arange(rows), len(places))
        look_up = sparse.csr_array((factors.ravel(), (row, places.ravel())), shape=(rows, table.shape[0]))
        group = columns[str(last.column)].astype(np.int64) if last else np.zeros(rows, np.int64)
        membership = last.basis(group) if last else sparse.csr_array((rows, 0))

        whole_table = sparse.block_diag([table, sparse.eye_array(membership.shape[1])] if last else [table])
        whole_look_up = sparse.hstack([look_up, membership])
        row_places = [*places, *[group + table.shape[0]] * bool(last)]
        row_factors = [*factors, *[np.ones(rows)] * bool(last)]
        return cls(
            table=torch.from_numpy(table.toarray()),
            places=torch.from_numpy(places),
            factors=torch.from_numpy(factors),
            group=torch.from_numpy(group),
            groups=membership.shape[1],
            sparse=_stacked([whole_table, whole_table.T, whole_look_up.T], row_places, row_factors),
            overlap=_overlap(membership.T @ abs(look_up) @ abs(table)),
        )

    @property
    def dense(self) -> int:
        return self.table.shape[1]

    @cached_property
    def dense_matrix(self) -> Tensor:
        """The columns of X for the dense effects: (row, effect)."""
        parts = [factor[:, None] * self.table[place] for place, factor in zip(self.places, self.factors, strict=True)]
        return sum(parts[1:], parts[0])

    def predictor(self, effects: Tensor) -> Tensor:
        """X u, from (chain, effect) to (chain, row)."""
        values = effects[:, : self.dense] @ self.table.T
        predictor = (self.factors * values[:, self.places]).sum(1)
        return predictor + effects[:, self.dense :][:, self.group] if self.groups else predictor

    def transposed(self, by_row: Tensor) -> Tensor:
        """Xᵀ r, from (chain, row) to (chain, effect)."""
        return torch.cat([by_row @ self.dense_matrix, self.group_sums(by_row)], 1)

    def group_sums(self, by_row: Tensor) -> Tensor:
        """From (any, row, ...) to (any, group, ...)."""
        return run_sums(by_row, self.group[None], max(self.groups, 1))[:, : self.groups]


def _looked_up(terms: list[Term], columns: Columns, rows: int) -> tuple[Any, Any, Any]:
    """The table, and each row's places and factors. Terms of the same columns share a look-up."""
    host = next((term.column for term in terms if term.column and not term.by), None)  # of the intercept
    keys = [(term.column or (None if term.by else host), term.by) for term in terms]
    blocks: list[Any] = []
    places, factors = [], []
    for column, by in dict.fromkeys(keys):
        values, place = np.unique(columns[column] if column else np.zeros(rows), return_inverse=True)
        places.append(place + sum(block.shape[0] for block in blocks))
        factors.append(columns[by] if by else np.ones(rows))
        bases = [
            term.basis(values) if key == (column, by) else sparse.csr_array((len(values), term.size))
            for term, key in zip(terms, keys, strict=True)
        ]
        blocks.append(sparse.hstack(bases))
    return sparse.csr_array(sparse.vstack(blocks)), np.stack(places), np.stack(factors).astype(float)


def _stacked(matrices: list[Any], row_places: list[Any], row_factors: list[Any]) -> Sparse:
    filling = [0 * row_places[0]] * (len(row_places) % 2)
    parts = [sparse.csr_array(matrix).sorted_indices() for matrix in matrices]
    lengths = np.concatenate([np.diff(part.indptr) for part in parts])
    return Sparse(
        first_line=_indices([0, *accumulate(part.shape[0] for part in parts)]),
        starts=_indices(np.r_[0, lengths.cumsum()]),
        places=_indices(np.concatenate([part.indices for part in parts])),
        values=torch.from_numpy(np.concatenate([part.data for part in parts]).astype(float)),
        row_places=_indices(row_places + filling),
        row_factors=torch.from_numpy(np.array(row_factors + filling, float)),
    )


def _overlap(pattern: Any) -> Overlap:
    pairs = sparse.csr_array(pattern).sorted_indices()
    is_common = 2 * np.bincount(pairs.indices, minlength=pairs.shape[1]) > np.count_nonzero(np.diff(pairs.indptr))
    leading = int(np.argmin([*is_common, False]))
    pairs.data[pairs.indices < leading] = 0
    pairs.eliminate_zeros()
    per_effect = np.bincount(pairs.indices, minlength=pairs.shape[1])
    return Overlap(
        leading=leading,
        group=_indices(np.repeat(np.arange(pairs.shape[0]), np.diff(pairs.indptr))),
        effect=_indices(pairs.indices),
        group_starts=_indices(pairs.indptr),
        by_effect=_indices(np.argsort(pairs.indices, kind="stable")),
        effect_starts=_indices(np.r_[0, per_effect.cumsum()]),
    )


def _indices(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, np.int32))

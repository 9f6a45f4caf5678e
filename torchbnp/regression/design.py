"""The matrix X that turns effects into the predictor, held as a product of two sparse ones.

A term depends on one column, which has far fewer distinct values than there are rows. So a `table` first gives the
terms at each distinct value, and each row then looks up one value for each column. The eliminated effects come last,
and are called groups for short. The others are called dense, since their precision is a full matrix.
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
from torchbnp.regression.forest import Forest
from torchbnp.regression.terms import Autoregressive, Columns, Term, eliminated

LEAST_LEADING_SHARE = 0.25  # of the groups that a dense effect meets, for a whole line to be quicker than a list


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


class Memberships(NamedTuple):
    """Each row's eliminated effects, of which each is an ancestor of those before it: (membership, row)."""

    effect: Tensor
    factor: Tensor
    order: Tensor  # of the rows, by effect


@dataclass(frozen=True)
class Design:
    table: Tensor  # (value, dense effect)
    places: Tensor  # in the table: (look-up, row)
    factors: Tensor  # (look-up, row)
    memberships: Memberships
    groups: int
    forest: Forest
    sparse: Sparse
    overlap: Overlap

    @classmethod
    def of(cls, terms: list[Term], columns: Columns) -> "Design":
        """terms: `in_order`."""
        last = eliminated(terms)
        rows = len(next(iter(columns.values())))
        table, places, factors = _tabulated(terms[: len(terms) - len(last)], columns, rows)
        look_up = _by_row(places, factors, table.shape[0])
        effect, factor = _memberships(last, columns, rows)
        groups = sum(term.effects for term in last)

        whole_table = sparse.block_diag([table, sparse.eye_array(groups)] if last else [table])
        whole_look_up = sparse.hstack([look_up, _by_row(effect, factor, groups)])
        meetings = _by_row(effect, np.ones_like(factor), groups).T @ abs(look_up) @ abs(table)
        return cls(
            table=torch.from_numpy(table.toarray()),
            places=torch.from_numpy(places),
            factors=torch.from_numpy(factors),
            memberships=Memberships(*map(torch.from_numpy, (effect, factor, effect.argsort(1, kind="stable")))),
            groups=groups,
            forest=Forest.of(_ancestors(last, effect)),
            sparse=_stacked(
                [whole_table, whole_table.T, whole_look_up.T],
                [*places, *(effect + table.shape[0])],
                [*factors, *factor],
            ),
            overlap=_overlap(meetings, is_series=any(isinstance(term, Autoregressive) for term in last)),
        )

    @property
    def rows(self) -> int:
        return self.places.shape[1]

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
        return _look_up(values, self.places, self.factors) + self.of_groups(effects[:, self.dense :])

    def of_groups(self, eliminated_effects: Tensor) -> Tensor:
        """Their part of the predictor."""
        return _look_up(eliminated_effects, self.memberships.effect, self.memberships.factor)

    def transposed(self, by_row: Tensor) -> Tensor:
        """Xᵀ r, from (chain, row) to (chain, effect)."""
        return torch.cat([by_row @ self.dense_matrix, self.group_sums(by_row[..., None])[..., 0]], 1)

    def group_sums(self, by_row: Tensor) -> Tensor:
        """The groups' columns of X, transposed, times (any, row, column)."""
        total = by_row.new_zeros(len(by_row), self.groups, by_row.shape[2])
        for membership, factor in enumerate(self.memberships.factor):
            total += self.sums_within(membership, factor[:, None] * by_row)
        return total

    def sums_within(self, membership: int, by_row: Tensor) -> Tensor:
        """From (any, row, column) to (any, group, column), by one of the memberships."""
        order = self.memberships.order[membership]
        return run_sums(by_row[:, order], self.memberships.effect[membership, order][None], self.groups)


def _look_up(values: Tensor, places: Tensor, factors: Tensor) -> Tensor:
    """Σ_j factors[j] × values[:, places[j]], as (chain, row). `gather` is several times as fast as indexing."""
    total = values.new_zeros(len(values), places.shape[1])
    for place, factor in zip(places, factors, strict=True):
        total.addcmul_(values.gather(1, place.expand_as(total)), factor)
    return total


def _tabulated(terms: list[Term], columns: Columns, rows: int) -> tuple[Any, Any, Any]:
    """The table, and each row's places and factors. Terms of the same columns share a look-up."""
    host = next((term.column for term in terms if term.column and not term.by), None)  # of the intercept
    keys = [[(term.column or (None if by else host), by) for by in term.multipliers] for term in terms]
    blocks: list[Any] = []
    places, factors = [], []
    for column, by in dict.fromkeys(key for own in keys for key in own):
        values, place = np.unique(columns[column] if column else np.zeros(rows), return_inverse=True)
        places.append(place + sum(block.shape[0] for block in blocks))
        factors.append(columns[by] if by else np.ones(rows))
        bases = [
            sparse.kron(term.basis(values), [[float(key == (column, by)) for key in own]])
            if (column, by) in own
            else sparse.csr_array((len(values), term.effects))
            for term, own in zip(terms, keys, strict=True)
        ]
        blocks.append(sparse.hstack(bases))
    table = sparse.csr_array(sparse.vstack(blocks))
    table.eliminate_zeros()
    return table, np.stack(places), np.stack(factors).astype(float)


def _memberships(terms: list[Term], columns: Columns, rows: int) -> tuple[Any, Any]:
    effects, factors = [], []
    first = 0
    for term in terms:
        for place, by in enumerate(term.multipliers):
            effects.append(first + columns[str(term.column)] * term.width + place)
            factors.append(columns[by] if by else np.ones(rows))
        first += term.effects
    return np.array(effects, np.int64).reshape(-1, rows), np.array(factors, float).reshape(-1, rows)


def _ancestors(terms: list[Term], memberships: Any) -> Any:
    if terms and isinstance(terms[0], Autoregressive):
        return np.r_[np.arange(1, terms[0].size), -1][:, None]
    ancestors = np.full((sum(term.effects for term in terms), max(len(memberships) - 1, 0)), -1)
    first = 0
    for term in terms:  # a group's effects are linked by their prior, even if it has no rows
        own = first + np.arange(term.effects).reshape(term.size, term.width)
        for place in range(term.width - 1):
            ancestors[own[:, place], : term.width - 1 - place] = own[:, place + 1 :]
        first += term.effects
    for membership, effect in enumerate(memberships):
        later = memberships[membership + 1 :]
        ancestors[effect, : len(later)] = later.T
    return ancestors


def _by_row(places: Any, factors: Any, width: int) -> Any:
    """The matrix in which each row has these factors at these places. Both are (any, row)."""
    rows = places.shape[1]
    row = np.tile(np.arange(rows), len(places))
    return sparse.csr_array((factors.ravel(), (row, places.ravel())), shape=(rows, width))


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


def _overlap(pattern: Any, is_series: bool) -> Overlap:
    """Eliminating a series joins each period to all that the earlier ones meet, so then every effect leads."""
    pairs = sparse.csr_array(pattern).sorted_indices()
    shares = np.bincount(pairs.indices, minlength=pairs.shape[1]) / max(1, int(np.count_nonzero(np.diff(pairs.indptr))))
    leading = pairs.shape[1] if is_series else int(np.r_[0, (shares - LEAST_LEADING_SHARE).cumsum()].argmax())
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

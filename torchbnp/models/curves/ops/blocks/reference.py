"""Ragged Gaussian processes with squared-exponential correlations, one for each subject."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.ops.runtime.dispatch import op

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Bucket:
    """Blocks of nearly one size, padded to it. A padding cell holds the row after the last."""

    subject: Tensor  # (block,)
    rows: Tensor  # (block, point, copy)
    distances: Tensor  # squared, along each coordinate: (block, point, point, coordinate)
    linked: Tensor  # whether two different points are both real: (block, point, point)
    copies: Tensor  # (block,)

    def factor(self, rates: Tensor, nugget: Tensor) -> Tensor:
        """The correlations' Cholesky factors, (chain, block, point, point). Not a number where there is none."""
        exponent = torch.einsum("bijd,cbd->cbij", self.distances, rates[:, self.subject])
        correlations = (-exponent).exp() * self.linked * (1 - nugget)[:, None, None, None]
        identity = torch.eye(self.rows.shape[1], dtype=rates.dtype, device=rates.device)
        factor, failed = torch.linalg.cholesky_ex(correlations + identity)
        return factor.masked_fill((failed > 0)[..., None, None], torch.nan)

    def gather(self, values: Tensor) -> Tensor:
        """From (chain, row, ...) to (chain, block, point, copy, ...), with zeros as padding."""
        return pad(values, (0, 0) * (values.dim() - 2) + (0, 1))[:, self.rows]


@dataclass(frozen=True)
class Blocks:
    """A block is a set of one subject's points, with every independent copy of the process that was seen at just those.

    Its correlation matrix is factored once for all the copies.
    """

    spans: Tensor  # each block's subject, first point, points, first cell and copies: (block, 5)
    points: Tensor  # (point, coordinate)
    cells: Tensor  # their rows, point after point: (cell,)
    caps: Tensor  # on the squared distance, 1 for a coordinate that is a label: (coordinate,)
    buckets: dict[str, Bucket]
    first_entries: Tensor  # where each correlation matrix would start, were they laid end to end: (block,)
    entries: int  # of them all

    @classmethod
    def of(cls, subject: Indices, copy: Indices, coordinates: NDArray[np.float64], caps: Sequence[float]) -> "Blocks":
        """From each row's subject, the copy that it belongs to, and its coordinates."""
        order = np.lexsort([*coordinates.T, copy, subject])
        patterns = defaultdict(list)
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(subject[order]) | np.diff(copy[order]))):
            patterns[subject[rows[0]], len(rows), coordinates[rows].tobytes()].append(rows)
        blocks = [np.stack(copies, 1) for copies in patterns.values()]
        sizes, copies = np.array([block.shape for block in blocks]).T
        cells = sizes * copies
        spans = [[key[0] for key in patterns], sizes.cumsum() - sizes, sizes, cells.cumsum() - cells, copies]
        classes = defaultdict(list)
        for block in blocks:
            classes[f"{np.ceil(3 * np.log2(len(block))):.0f}x{np.ceil(np.log2(block.shape[1]) / 2):.0f}"].append(block)
        return cls(
            torch.from_numpy(np.stack(spans, 1)),
            torch.from_numpy(np.concatenate([coordinates[block[:, 0]] for block in blocks])),
            torch.from_numpy(np.concatenate([block.ravel() for block in blocks])),
            torch.tensor(caps, dtype=torch.float64),
            {name: _bucket(members, subject, coordinates, caps) for name, members in classes.items()},
            torch.from_numpy((sizes**2).cumsum() - sizes**2),
            int((sizes**2).sum()),
        )


@op
def block_grams(rates: Tensor, nugget: Tensor, columns: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor]:
    """Each subject's columnsᵀ R⁻¹ columns, (chain, subject, column, column), and log |R|, (chain, subject).

    Two rows of one copy have the correlation (1 − nugget) exp(−Σ rate × distance²) in R.
    rates: (chain, subject, coordinate). nugget: (chain,). columns: (1 or chain, row, column).
    """
    size = columns.shape[2]
    grams, log_determinants = rates.new_zeros(*rates.shape[:2], size, size), rates.new_zeros(rates.shape[:2])
    for bucket in blocks.buckets.values():
        factor = bucket.factor(rates, nugget)
        whitened = torch.linalg.solve_triangular(factor, bucket.gather(columns).flatten(3), upper=False)
        whitened = whitened.reshape(*whitened.shape[:2], -1, size)
        grams.index_add_(1, bucket.subject, whitened.mT @ whitened)
        log_determinants.index_add_(1, bucket.subject, 2 * bucket.copies * log_determinant(factor))
    return grams, log_determinants


def _bucket(blocks: list[Indices], subject: Indices, coordinates: NDArray[np.float64], caps: Sequence[float]) -> Bucket:
    rows = np.full((len(blocks), *np.max([block.shape for block in blocks], 0)), len(subject))
    for padded, block in zip(rows, blocks, strict=True):
        padded[: len(block), : block.shape[1]] = block
    real, points = rows[..., 0] < len(subject), np.pad(coordinates, ((0, 1), (0, 0)))[rows[..., 0]]
    distances = np.minimum(np.square(points[:, :, None] - points[:, None]), caps)
    linked = real[:, :, None] & real[:, None] & ~np.eye(rows.shape[1], dtype=bool)
    parts = subject[rows[:, 0, 0]], rows, distances, linked, np.array([block.shape[1] for block in blocks])
    return Bucket(*map(torch.from_numpy, parts))

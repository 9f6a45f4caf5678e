"""Splitting the components' whitenings, which the lanes share. The reference explains the move."""

from typing import Any

import torch
from torch import Tensor

from torchbnp.models.dynamic_ordinal.ops.relocation.reference import FLAT, Whitenings, fine_first
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.matrices.fused import set_precision, set_whitening
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.jit import Array, Columns, Index, kernel
from torchbnp.ops.runtime.shares import Share, in_shares


def split_whitening(whitening: Tensor, coarse: tuple[int, ...]) -> Whitenings:
    result = Whitenings(whitening.new_empty(whitening.shape), whitening.new_empty(whitening.shape))
    in_shares(set_split, whitening, sequence_of(whitening, coarse), len(coarse), result)
    return result


def sequence_of(whitening: Tensor, coarse: tuple[int, ...]) -> Tensor:
    """The columns with the coarse ones last, as (1, column)."""
    return integers((tuple(fine_first(whitening.shape[-1], coarse)),), whitening.device, torch.int64)


def set_split(share: Share, whitening: Any, sequence: Any, coarse: int, result: Whitenings) -> None:
    size = whitening.shape[2]
    spare = share.scratch(2 * share.lanes, size, size)
    share.launch(split_kernel, whitening, sequence, share.columns(size), coarse, spare, *result)


@kernel
def split_kernel(
    first: Index, count: int, whitening: Array, sequence: Array, columns: Columns, coarse: int, spare: Array,
    sequential: Array, fine: Array,
) -> None:  # fmt: skip
    """Whiten the same precision with its columns in the new sequence, and put them back in their old places."""
    size = len(columns)
    for c in range(first, first + count):
        triangle = spare[c % len(spare), 2 * lane()]
        precision = spare[c % len(spare), 2 * lane() + 1]
        for k in range(lane(), whitening.shape[1], lanes()):
            for i in range(size):
                for j in range(size):
                    triangle[i, j] = whitening[c, k, i, int(sequence[0, j])]
            set_precision(triangle, precision, size)
            set_whitening(precision, triangle, size)
            for i in range(size):
                row = int(sequence[0, i])
                for j in range(size):
                    column = int(sequence[0, j])
                    sequential[c, k, row, column] = triangle[i, j]
                    fine[c, k, row, column] = triangle[i, j] if i < size - coarse else FLAT * one_if(i == j)

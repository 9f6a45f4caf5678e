"""Running kernels on tensors."""

from typing import Any

import torch
import triton
from torch import Tensor

CELLS_PER_BLOCK = 1024  # (row, column) values that one program holds in registers


def row_blocks(length: int, columns: int) -> tuple[int, dict[str, int]]:
    """How many tiles cover the rows, and their shape."""
    width = triton.next_power_of_2(columns)
    tile = min(256, max(16, CELLS_PER_BLOCK // width))
    return triton.cdiv(length, tile), {"TILE": tile, "WIDTH": width}


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """On a grid of one axis, since CUDA limits the others to 65,535. Results go into contiguous arguments."""
    laid_out = [argument.contiguous() if isinstance(argument, Tensor) else argument for argument in arguments]
    if programs:
        with torch.cuda.device_of(arguments[0]):
            kernel[(programs,)](*laid_out, **constants, enable_fp_fusion=True)

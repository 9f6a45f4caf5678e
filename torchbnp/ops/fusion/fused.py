"""Launching a kernel that serves both devices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbnp.ops.runtime.dispatch import kernels_for
from torchbnp.ops.runtime.threads import thread_count, thread_map

SMALLEST_SHARED = 3000  # rows or components in all the chains and sweeps; with fewer, a thread is not worth waking


def fused_move(key: Tensor, _plain: Callable[..., Any], fused: Callable[..., Any], *arguments: Any) -> Any:
    return fused(key, *arguments)


def launch_chains(kernel: Callable[..., None], key: Tensor, *arguments: Any, size: int) -> None:
    """Call `kernel(first, count, key, *arguments)` for spans of the chains. size: of a chain's work, in rows.

    Arguments are numbers, tensors and named tuples of those. A tensor that is written must be contiguous.
    """
    chains = len(key)
    if kernels_for(key.device) == "warp":
        from torchbnp.ops.runtime.gpu_launch import launch_blocks

        launch_blocks(kernel.py_func, (chains,), 1, key, *arguments)  # type: ignore[attr-defined]
        return
    views = [_view(argument) for argument in (key, *arguments)]
    threads = min(thread_count(), chains) if chains * size >= SMALLEST_SHARED else 1
    if threads == 1:
        kernel(0, chains, *views)
        return
    ends = [chains * thread // threads for thread in range(threads + 1)]
    thread_map(lambda thread: kernel(ends[thread], ends[thread + 1] - ends[thread], *views), range(threads))


def scratch(key: Tensor, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """(chain, *shape)."""
    return key.new_empty(len(key), *shape, dtype=dtype)


def lane_scratch(key: Tensor, length: int) -> Tensor:
    """(chain, lane, length)."""
    if kernels_for(key.device) != "warp":
        return scratch(key, 1, length)
    from torchbnp.ops.runtime.gpu_launch import lanes_on

    return scratch(key, lanes_on(key.device), length)


def _view(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return type(argument)(*map(_view, argument))
    return argument.contiguous().numpy() if isinstance(argument, Tensor) else argument

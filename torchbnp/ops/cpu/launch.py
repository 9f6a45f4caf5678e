"""Running kernels on tensors, with the chains shared among threads.

Plain threads rather than Numba's `prange`, which doubles the compile time and whose barriers stall on a busy machine.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch
from torch import Tensor

SMALLEST_SHARED = 20_000  # elements in all arguments; below this, waking a thread costs more than it saves


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchbnp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def launch(function: Callable[..., None], *arguments: Any) -> None:
    """Call `function` on zero-copy NumPy views, once for each of PyTorch's threads, each with its own chains.

    The first axis of every tensor is the chain, or has length one, and the first argument's is the chain. Tuples of
    tensors are viewed too. Results are written into arguments made by `empty` or `copy`.
    """
    chains = len(arguments[0])
    views = [_view(argument) for argument in arguments]
    size = sum(view.size for view in views if isinstance(view, np.ndarray))
    threads = min(torch.get_num_threads(), chains) if size >= SMALLEST_SHARED else 1
    if threads == 1:
        function(*views)
        return
    spans = [slice(chains * thread // threads, chains * (thread + 1) // threads) for thread in range(threads)]
    shards = [[_shard(*pair, span) for pair in zip(arguments, views, strict=True)] for span in spans]
    others = [_pool().submit(function, *shard) for shard in shards[1:]]
    try:
        function(*shards[0])
    finally:
        wait(others)
    for other in others:
        other.result()


def empty(*shape: int, dtype: Any = np.float64) -> Tensor:
    """A result for a kernel to fill."""
    return torch.from_numpy(np.empty(shape, dtype))


def copy(tensor: Tensor) -> Tensor:
    """A contiguous copy, for a kernel to update in place."""
    return torch.from_numpy(tensor.numpy().copy())


def _view(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return tuple(map(_view, argument))
    return argument.contiguous().numpy() if isinstance(argument, Tensor) else argument


def _shard(argument: Any, view: Any, span: slice) -> Any:
    if isinstance(argument, tuple):
        return tuple(_shard(*pair, span) for pair in zip(argument, view, strict=True))
    return view[span] if isinstance(argument, Tensor) and len(view) > 1 else view

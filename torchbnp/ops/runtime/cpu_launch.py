"""Running kernels on tensors, with the chains shared among threads."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.runtime.threads import thread_count, thread_map

SMALLEST_SHARED = 20_000  # elements in all arguments; below this, waking a thread costs more than it saves


def launch(function: Callable[..., None], *arguments: Any, repeats: int = 1, together: int = 1) -> None:
    """Call `function` on zero-copy NumPy views, once for each thread, each with its own chains.

    The first axis of every tensor is the chain, or has length one, and the first argument's is the chain. Tuples of
    tensors are viewed too. Results are written into arguments made by `empty` or `copy`. `repeats` says how
    often the function goes over them, and `together` how many chains it does in the time of one.
    """
    chains = len(arguments[0])
    views = [_view(argument) for argument in arguments]
    size = repeats * sum(view.size for view in views if isinstance(view, np.ndarray))
    threads = min(thread_count(), math.ceil(chains / together)) if size >= SMALLEST_SHARED else 1
    if threads == 1:
        function(*views)
        return
    spans = [slice(chains * thread // threads, chains * (thread + 1) // threads) for thread in range(threads)]
    shards = [[_shard(*pair, span) for pair in zip(arguments, views, strict=True)] for span in spans]
    thread_map(lambda shard: function(*shard), shards)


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

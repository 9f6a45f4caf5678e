"""Sharing work among CPU threads.

Our tensors are small, so whole chains or periods go to each thread, and PyTorch's own threads stand down meanwhile.
Left on, they spin between operations and take the cores from ours. Plain threads serve rather than Numba's `prange`,
which doubles the compile time and whose barriers stall on a busy machine.
"""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_taken_over: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """How many threads this work may use. `torch.set_num_threads` and OMP_NUM_THREADS set it."""
    return _taken_over.get() or torch.get_num_threads()


@contextmanager
def own_threads() -> Iterator[None]:
    """Within the block PyTorch's operations run on one thread, and only `thread_map` uses the others."""
    before = torch.get_num_threads()
    token = _taken_over.set(thread_count())
    if before > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if before > 1:
            torch.set_num_threads(before)
        _taken_over.reset(token)


def thread_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`function` of each item, in order. It gains only as far as it releases the interpreter's lock."""
    queue = list(enumerate(items))[::-1]
    threads = min(thread_count(), len(queue))
    results: dict[int, _Result] = {}

    def work() -> None:
        if threads > 1:
            _taken_over.set(1)
        try:
            while True:
                try:
                    index, item = queue.pop()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            queue.clear()  # after an error or an interrupt, the others stop too

    with own_threads():
        others = [_pool().submit(copy_context().run, work) for _ in range(threads - 1)]
        try:
            copy_context().run(work)
        finally:
            wait(others)
    for other in others:
        other.result()
    return [results[index] for index in range(len(results))]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchbnp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)

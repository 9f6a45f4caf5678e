"""Running kernels on a share of the chains: a thread's own on the CPU, or all of them on a GPU.

Both kinds of share have the same methods, so the code that strings kernels together is written once.
"""

import copy
import importlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.dispatch import joins_launches, kernels_for
from torchbnp.ops.runtime.jit import Compiled, Real, static
from torchbnp.ops.runtime.threads import thread_count, thread_map

SMALLEST_SHARED = 20_000  # elements in all arguments; below this, waking a thread costs more than it saves
FEWEST_SHARED_ROWS = 3000  # likewise for `launch_chains`: rows or components in all the chains and sweeps

_Result = TypeVar("_Result")


class HostShare:
    """Some of the chains, whose tensors are seen as NumPy arrays without a copy."""

    lanes = 1

    def __init__(self, first: int, end: int) -> None:
        self.chains = end - first
        self._span = slice(first, end)
        self._kept: dict[tuple[Any, ...], Any] = {}

    def own(self, argument: Any) -> Any:
        """These chains' part of a tensor, or of a tuple's tensors. A first axis of length one serves every chain."""
        if isinstance(argument, Tensor):
            array = argument.contiguous().numpy()
            return array if len(array) == 1 else array[self._span]
        return _rebuilt(argument, self.own) if isinstance(argument, tuple) else argument

    def empty(self, *shape: int, dtype: Any = float) -> Any:
        """(chain, *shape). The dtype is `float`, `int` or `Real`."""
        return np.empty((self.chains, *shape), dtype)

    def scratch(self, *shape: int, dtype: Any = float) -> Any:
        """Room that a kernel needs only while it is at one chain. Chain c's is at `c % len(scratch)`."""
        return np.empty((1, *shape), dtype)

    def columns(self, size: int) -> Any:
        """An argument whose `len` is the size. The CPU compiles a kernel for each, so that loops over it unroll."""
        return static(size)

    def by_pass(self, keys: Any) -> Any:
        """From (chain, pass, key) to (pass, key, chain)."""
        return np.ascontiguousarray(keys.transpose(1, 2, 0))

    def launch(self, kernel: Compiled, *arguments: Any) -> None:
        kernel.run(0, self.chains, *arguments)

    def joined(self) -> AbstractContextManager[None]:
        """A block of launches alone, which a GPU may join. See `gpu_launch.joined`."""
        return nullcontext()

    def body_of(self, op: Callable[..., Any]) -> Any:
        """This device's module, of an op that has one for each."""
        return importlib.import_module(op.__module__.removesuffix("reference") + "cpu")

    def once(self, make: Callable[..., _Result], *sizes: Any) -> _Result:
        """`make(self, *sizes)`, which is kept for the later calls of this share."""
        if (found := self._kept.get((make, sizes))) is None:
            found = self._kept[make, sizes] = make(self, *sizes)
        return found


class DeviceShare:
    """Every chain, each as a block of lanes. The methods are those of `HostShare`."""

    def __init__(self, like: Tensor) -> None:
        from torchbnp.ops.runtime import gpu_launch  # Warp is an extra

        self.chains = len(like)
        self.lanes = gpu_launch.lanes_on(like.device)
        self._device = like.device
        self._launching = gpu_launch
        self._kept: dict[tuple[Any, ...], Any] = {}

    def own(self, argument: Any) -> Any:
        return argument

    def empty(self, *shape: int, dtype: Any = float) -> Any:
        return self.scratch(*shape, dtype=dtype)

    def scratch(self, *shape: int, dtype: Any = float) -> Any:
        kind = {float: torch.float64, Real: torch.float64, int: torch.int64}[dtype]
        return torch.empty(self.chains, *shape, dtype=kind, device=self._device)

    def columns(self, size: int) -> Any:
        return integers(static(size), self._device)

    def by_pass(self, keys: Any) -> Any:
        return keys.permute(1, 2, 0)

    def launch(self, kernel: Compiled, *arguments: Any) -> None:
        self._launching.launch_blocks(kernel.py_func, (self.chains,), 1, *arguments)

    def joined(self) -> AbstractContextManager[None]:
        return self._launching.joined() if joins_launches() else nullcontext()

    def body_of(self, op: Callable[..., Any]) -> Any:
        return importlib.import_module(op.__module__.removesuffix("reference") + "gpu")

    def once(self, make: Callable[..., _Result], *sizes: Any) -> _Result:
        if (make, sizes) not in self._kept:
            self._kept[make, sizes] = make(self, *sizes)
        return self._kept[make, sizes]


Share = HostShare | DeviceShare


def prepared(share: Share, step: Callable[..., None], *arguments: Any) -> Callable[[Any], None]:
    """`step(share, first, *arguments)` as a function of `first` alone, for a step that launches one kernel.

    Gathering a small kernel's arguments takes as long as running it, so a loop of passes does that once.
    """
    launches = []
    noting: Any = copy.copy(share)
    noting.launch = lambda *launch: launches.append(launch)
    step(noting, None, *arguments)
    ((kernel, _, *rest),) = launches
    if isinstance(share, HostShare):
        return lambda first: kernel.run(0, share.chains, first, *rest)
    return lambda first: share.launch(kernel, first, *rest)


def in_shares(work: Callable[..., None], *arguments: Any, repeats: int = 1) -> None:
    """Call `work(share, *arguments)` for each share of the chains. Results are written into arguments.

    The first argument is a tensor whose first axis is the chain. That of every other tensor is the chain too, or has
    length one. One that is written must be contiguous. `repeats` says how often the work goes over them.
    """
    if kernels_for(arguments[0].device) == "warp":
        work(DeviceShare(arguments[0]), *arguments)
    else:
        _in_host_shares(work, arguments, repeats, together=1)


def launch_on_host(kernel: Compiled, *arguments: Any, repeats: int = 1, together: int = 1) -> None:
    """`in_shares` for a kernel of the CPU alone, which loops over whatever chains it is given.

    together: how many chains it does in the time of one.
    """
    _in_host_shares(lambda _share, *arrays: kernel(*arrays), arguments, repeats, together)


def launch_chains(kernel: Compiled, key: Tensor, *arguments: Any, size: int) -> None:
    """Call `kernel(first, count, key, *arguments)` for spans of the chains. size: of a chain's work, in rows.

    Unlike `in_shares` it leaves the tensors whole, so their first axes may be anything.
    """
    launch_in_turn([(kernel, *arguments)], key, 1, size=size)


def launch_in_turn(launches: Sequence[tuple[Any, ...]], key: Tensor, count: int, size: int) -> None:
    """`launch_chains` for each kernel and its arguments after the key, and all of that `count` times."""
    chains = len(key)
    if kernels_for(key.device) == "warp":
        share = DeviceShare(key)
        for kernel, *arguments in [*launches] * count:
            share.launch(kernel, key, *arguments)
        return
    calls = [(kernel, _whole((key, *arguments))) for kernel, *arguments in launches]

    def run(span: tuple[int, int]) -> None:
        for kernel, arrays in calls * count:
            kernel(span[0], span[1] - span[0], *arrays)

    threads = min(thread_count(), chains) if chains * size >= FEWEST_SHARED_ROWS else 1
    if threads == 1:
        run((0, chains))
    else:
        thread_map(run, _spans(chains, threads))


def scratch(key: Tensor, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """For `launch_chains`: (chain, *shape)."""
    return key.new_empty(len(key), *shape, dtype=dtype)


def lane_scratch(key: Tensor, length: int) -> Tensor:
    """For `launch_chains`: (chain, lane, length)."""
    return scratch(key, DeviceShare(key).lanes if kernels_for(key.device) == "warp" else 1, length)


def copy_of(tensor: Tensor) -> Tensor:
    """A contiguous copy, for a kernel to update in place."""
    return tensor.clone(memory_format=torch.contiguous_format)


def empty(*shape: int, dtype: Any = np.float64) -> Tensor:
    """A result on the host, for a kernel to fill."""
    return torch.from_numpy(np.empty(shape, dtype))


def _in_host_shares(work: Callable[..., None], arguments: tuple[Any, ...], repeats: int, together: int) -> None:
    def run(span: tuple[int, int]) -> None:
        share = HostShare(*span)
        work(share, *map(share.own, arguments))

    chains = len(arguments[0])
    threads = min(thread_count(), math.ceil(chains / together))
    if threads > 1 and repeats * _elements(arguments) >= SMALLEST_SHARED:
        thread_map(run, _spans(chains, threads))
    else:
        run((0, chains))


def _spans(chains: int, threads: int) -> list[tuple[int, int]]:
    return [(chains * thread // threads, chains * (thread + 1) // threads) for thread in range(threads)]


def _elements(argument: Any) -> int:
    if isinstance(argument, tuple):
        return sum(map(_elements, argument))
    return argument.numel() if isinstance(argument, Tensor) else 0


def _whole(argument: Any) -> Any:
    if isinstance(argument, Tensor):
        return argument.contiguous().numpy()
    return _rebuilt(argument, _whole) if isinstance(argument, tuple) else argument


def _rebuilt(record: tuple[Any, ...], change: Callable[[Any], Any]) -> tuple[Any, ...]:
    return getattr(record, "_make", tuple)(map(change, record))

"""Running the GPU's kernels on zero-copy views of tensors: on their CUDA device, or else on the host."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
import warp as wp
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.ops.runtime import tracing
from torchbnp.ops.runtime.gpu_source import Statics, entry_point
from torchbnp.ops.runtime.threads import thread_count, thread_map

LANES, SHUFFLED_LANES = 64, 4  # in a block: on a GPU, and on the host when it shuffles
THREADS_PER_BLOCK = 128
SMALLEST_SHARED = 128  # threads of a launch that the host's cores share
MOST_THREADS = 2**31 - 1

wp.config.log_level = wp.LOG_WARNING
wp.init()

_shuffling: ContextVar[np.random.Generator | None] = ContextVar("shuffling", default=None)
compiled: dict[tuple[Any, ...], tuple[wp.Kernel, bool]] = {}  # each kernel so far, and whether it runs in blocks


class Vectors(NamedTuple):
    """A tensor whose last axis, which must be contiguous, a kernel reads and writes whole."""

    tensor: Tensor


def launch(
    function: Callable[..., None], grid: tuple[int, ...], *arguments: Any, size: int = 1, single: bool = False
) -> None:
    """Call `function` once for each place in the grid, in no known order. Results are written into arguments.

    Arguments are numbers, tensors of up to four axes with any strides, and records of those.
    """
    _launch(function, grid, arguments, Statics(size, single), None)


def launch_blocks(function: Callable[..., None], grid: tuple[int, ...], *arguments: Any, size: int = 1) -> None:
    """As `launch`, with a block of `torchbnp.ops.primitives.lanes` for each place."""
    _launch(function, grid, arguments, Statics(size), lanes_on(_device_of(arguments)))


def lanes_on(device: torch.device) -> int:
    return LANES if device.type == "cuda" else SHUFFLED_LANES if _shuffling.get() else 1


@contextmanager
def shuffled_threads(seed: int) -> Iterator[None]:
    """Within the block the host runs each launch's threads in a random order, which shows any that depend on it."""
    token, before = _shuffling.set(np.random.default_rng(seed)), wp.config.enable_cpu_blocks
    wp.config.enable_cpu_blocks = True
    try:
        yield
    finally:
        wp.config.enable_cpu_blocks = before
        _shuffling.reset(token)


def _launch(
    function: Callable[..., None], grid: tuple[int, ...], arguments: tuple[Any, ...], statics: Statics,
    lanes: int | None,
) -> None:  # fmt: skip
    threads, device = math.prod(grid) * (lanes or 1), _device_of(arguments)
    if threads > MOST_THREADS:
        raise InputError(f"{' × '.join(map(str, grid))} threads are too many for one GPU kernel; lower sampler.chains")
    if not threads:
        return
    variant = function, statics, tuple(map(_signature, arguments))
    if variant not in compiled:
        in_blocks = lanes is not None
        compiled[variant] = entry_point(function, list(map(_warp_type, variant[2])), statics, in_blocks), in_blocks
    order = _order(math.prod(grid), device)
    inputs = [None if order is None else _view(order, "", False), *grid]
    inputs += [_view(*pair, False) for pair in zip(arguments, variant[2], strict=True)]
    kernel = compiled[variant][0]
    if device.type == "cuda":
        stream = _stream(device, torch.cuda.current_stream(device).cuda_stream)
        wp.launch(kernel, threads, [0, *inputs], stream=stream, block_dim=lanes or THREADS_PER_BLOCK, record_tape=False)
        tracing.launched(function.__name__, None, ())
    else:
        parts = thread_count() if lanes is None and threads >= SMALLEST_SHARED else 1
        commands = [
            wp.launch(kernel, end - first, [first, *inputs], device="cpu", block_dim=lanes or 1, record_cmd=True)
            for first, end in pairwise(threads * part // parts for part in range(parts + 1))
        ]
        run = functools.partial(thread_map, wp.Launch.launch, commands) if parts > 1 else commands[0].launch
        run()
        tracing.launched(function.__name__, run, (arguments, order))


@functools.cache
def _stream(device: torch.device, handle: int) -> wp.Stream:
    """PyTorch's own, so that its operations and ours run in turn, and are captured together."""
    return wp.Stream(wp.device_from_torch(device), cuda_stream=handle)


def _order(places: int, device: torch.device) -> Tensor | None:
    if (rng := _shuffling.get()) is None or device.type == "cuda":
        return None
    with tracing.untraced():
        return torch.from_numpy(rng.permutation(places).astype(np.int32))


def _fields(record: Any) -> dict[str, Any]:
    named = record._asdict() if hasattr(record, "_asdict") else vars(record)
    return {name: value for name, value in named.items() if isinstance(value, Tensor | int | float)}


def _signature(argument: Any) -> Any:
    if isinstance(argument, Vectors):
        return argument.tensor.dtype, (argument.tensor.dim() - 1, argument.tensor.shape[-1])
    if isinstance(argument, Tensor):
        return argument.dtype, argument.dim()
    if isinstance(argument, tuple) or dataclasses.is_dataclass(argument):
        hints = type(argument).__annotations__  # a float's field may hold a whole number
        fields = _fields(argument).items()
        return type(argument).__name__, tuple((n, float if hints[n] is float else _signature(v)) for n, v in fields)
    return float if isinstance(argument, float) else type(argument)


@functools.cache
def _warp_type(signature: Any) -> Any:
    if not isinstance(signature, tuple):
        return wp.float64 if signature is float else signature
    kind, detail = signature
    if isinstance(kind, torch.dtype) and isinstance(detail, tuple):
        return wp.array(dtype=wp.types.vector(detail[1], wp.dtype_from_torch(kind)), ndim=detail[0])
    if isinstance(kind, torch.dtype):
        return wp.array(dtype=wp.dtype_from_torch(kind), ndim=detail)
    annotations = {name: _warp_type(each) for name, each in detail}
    return wp.struct(type(kind, (), {"__annotations__": annotations}), module="unique")


def _view(argument: Any, signature: Any, in_record: bool) -> Any:
    if isinstance(argument, Vectors):
        return wp.from_torch(argument.tensor, _warp_type(signature).dtype, requires_grad=False, return_ctype=True)
    if isinstance(argument, Tensor):
        return wp.from_torch(argument, requires_grad=False, return_ctype=not in_record)
    if not isinstance(signature, tuple):
        return argument
    record = _warp_type(signature)()
    for name, each in signature[1]:
        setattr(record, name, _view(getattr(argument, name), each, True))
    return record


def _device_of(arguments: tuple[Any, ...]) -> torch.device:
    first = next(argument for argument in arguments if not isinstance(argument, int | float))
    return first.device if isinstance(first, Tensor) else _device_of(tuple(_fields(first).values()))

"""Running the GPU's kernels on zero-copy views of tensors: on their CUDA device, or else on the host."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
import warp as wp
from torch import Tensor

from torchbnp.base.context import holding
from torchbnp.base.errors import InputError
from torchbnp.ops.runtime import tracing
from torchbnp.ops.runtime.gpu_joining import (
    Form,
    Step,
    Turn,
    Variant,
    blocks_of,
    kernel_of_program,
    places_in,
    program_for,
    runs_of,
)
from torchbnp.ops.runtime.gpu_source import Statics, entry_point
from torchbnp.ops.runtime.threads import thread_count, thread_map

LANES, SHUFFLED_LANES = 64, 4  # in a block: on a GPU, and on the host when it shuffles
THREADS_PER_BLOCK = 128
SMALLEST_SHARED = 128  # threads of a launch that the host's cores share
MOST_THREADS = 2**31 - 1

wp.config.log_level = wp.LOG_WARNING
wp.init()

_shuffling: ContextVar[np.random.Generator | None] = ContextVar("shuffling", default=None)
_waiting: ContextVar[list[Step] | None] = ContextVar("waiting", default=None)
compiled: dict[tuple[Any, ...], tuple[wp.Kernel, bool]] = {}  # each kernel so far, and whether it runs in blocks
programs: dict[tuple[Variant, ...], wp.Kernel] = {}


class Vectors(NamedTuple):
    """A tensor whose last axis, which must be contiguous, a kernel reads and writes whole."""

    tensor: Tensor


def launch(
    function: Callable[..., None], grid: tuple[int, ...], *arguments: Any, size: int = 1, single: bool = False,
    form: Form = Form.ALONE, spans: Tensor | None = None, turn: Turn = Turn.IN_ORDER,
) -> None:  # fmt: skip
    """Call `function` once for each place in the grid, in no known order. Results are written into arguments.

    Arguments are numbers, tensors of up to four axes with any strides, and records of those. The last three say how
    it may be `joined` to its neighbours.
    """
    variant = Variant(function, Statics(size, single), tuple(map(_signature, arguments)), form, len(grid))
    step, waiting = Step(variant, tuple(grid), arguments, spans, turn), _waiting.get()
    if math.prod(grid):
        (_launch if waiting is None else waiting.append)(step)


def launch_blocks(function: Callable[..., None], grid: tuple[int, ...], *arguments: Any, **options: Any) -> None:
    """As `launch`, with a block of `torchbnp.ops.primitives.lanes` for each place."""
    launch(function, grid, *arguments, form=Form.BLOCK, **options)


@contextmanager
def joined() -> Iterator[None]:
    """Launches wait for the end of the block, and are then joined. So it may hold no op, and their grids' first axes
    must be the chain. Any of PyTorch's operations that reads a tensor first sets off those that wait.
    """
    waiting: list[Step] = []
    with holding(_waiting, waiting), tracing.BeforeReads(functools.partial(_launch_joined, waiting)):
        yield
    _launch_joined(waiting)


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


def _launch(step: Step) -> None:
    function, statics, signatures, form, _ = step.variant
    device, in_blocks = _device_of(step.arguments), form == Form.BLOCK
    if (key := (function, statics, signatures)) not in compiled:
        compiled[key] = entry_point(function, list(map(_warp_type, signatures)), statics, in_blocks), in_blocks
    inputs = [*step.grid, *_views(step)]
    lanes = lanes_on(device) if in_blocks else None
    _start(compiled[key][0], function.__name__, math.prod(step.grid), lanes, True, inputs, device, step)


def _launch_joined(waiting: list[Step]) -> None:
    runs = runs_of(waiting)
    waiting.clear()
    of_kind = {kind: [run for run in runs if run[0].kind == kind] for kind in ("chain", "tile")}
    chosen = {kind: program_for(own) for kind, own in of_kind.items() if any(len(run) > 1 for run in own)}
    idle = {step.variant: step for run in runs for step in run}  # a step that is off still needs some arguments
    unused = {variant: [0, *step.grid, *_views(step)] for variant, step in idle.items()}
    for run in runs:
        first, program = run[0], chosen.get(run[0].kind)
        if program is None:
            _launch(first)
            continue
        if program not in programs:
            programs[program] = kernel_of_program(program, _warp_type)
        parts = [unused[variant] for variant in program]
        for place, step in zip(places_in(program, run), run, strict=True):
            parts[place] = [1, *step.grid, *_views(step)]
        inputs = [None if first.spans is None else _view(first.spans, "", False), *chain.from_iterable(parts)]
        device, name = _device_of(first.arguments), f"joined_{first.kind}_kernel"
        _start(programs[program], name, blocks_of(first), lanes_on(device), False, inputs, device, (run, idle))


def _start(
    kernel: wp.Kernel, name: str, places: int, lanes: int | None, takes_first: bool, inputs: list[Any],
    device: torch.device, held: Any,
) -> None:  # fmt: skip
    """takes_first: whether the kernel takes its first thread's number. held: what owns the inputs' memory."""
    threads, order = places * (lanes or 1), _order(places, device)
    if threads > MOST_THREADS:
        raise InputError(f"{threads:,} threads are too many for one GPU kernel; lower sampler.chains")
    inputs = [None if order is None else _view(order, "", False), *inputs]
    if device.type == "cuda":
        start_on_card(kernel, threads, [0] * takes_first + inputs, lanes or THREADS_PER_BLOCK, device)
        tracing.launched(name, None, ())
        return
    parts = thread_count() if lanes is None and threads >= SMALLEST_SHARED else 1
    commands = [
        wp.launch(
            kernel, end - first, [first] * takes_first + inputs, device="cpu", block_dim=lanes or 1, record_cmd=True
        )
        for first, end in pairwise(threads * part // parts for part in range(parts + 1))
    ]
    run = functools.partial(thread_map, wp.Launch.launch, commands) if parts > 1 else commands[0].launch
    run()
    tracing.launched(name, run, (held, order))


def start_on_card(kernel: wp.Kernel, threads: int, inputs: list[Any], block: int, device: torch.device) -> None:
    stream = _stream(device, torch.cuda.current_stream(device).cuda_stream)
    wp.launch(kernel, threads, inputs, stream=stream, block_dim=block, record_tape=False)


def _views(step: Step) -> list[Any]:
    return [_view(*pair, False) for pair in zip(step.arguments, step.variant.signatures, strict=True)]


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

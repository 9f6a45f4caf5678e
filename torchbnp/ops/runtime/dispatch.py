"""Choosing an op's body from the device of its tensors."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, ParamSpec, TypeVar

import torch

from torchbnp.base.context import holding
from torchbnp.base.options import Kernels, Precision
from torchbnp.base.state import to_device
from torchbnp.ops.runtime import guard

_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")

FEWEST_COMPILED = 2**15  # values to summarise; fewer would not repay the compiling
FEWEST_SENT = 2**13  # values in a summary's arguments; fewer would not repay the journey to a GPU

_FUSED = {"cpu": "numba", "cuda": "warp"}
_MODULES = {"numba": "cpu", "warp": "gpu"}
OPS: dict[str, Callable[..., Any]] = {}  # those imported so far
_requested: ContextVar[Kernels] = ContextVar("kernels", default="auto")
_precision: ContextVar[Precision] = ContextVar("precision", default="float64")
_summarising_on: ContextVar[torch.device | None] = ContextVar("summarising", default=None)
_joining: ContextVar[bool] = ContextVar("joining", default=False)


@contextmanager
def use_kernels(kernels: Kernels | None = None, precision: Precision | None = None) -> Iterator[None]:
    """Within the block, run the device's fused bodies ("auto") or only the references.

    "gpu" runs the GPU's bodies on any device: without a GPU they are compiled for the host.
    """
    tokens = _requested.set(kernels or _requested.get()), _precision.set(precision or _precision.get())
    try:
        yield
    finally:
        _requested.reset(tokens[0])
        _precision.reset(tokens[1])


@contextmanager
def summarising(device: torch.device | None = None) -> Iterator[None]:
    """Draws are kept on the host. If a GPU sampled them, each large op of their summaries goes there and back."""
    is_card = device is not None and device.type == "cuda" and kernels_for(device) == "warp"
    card = device if is_card else _summarising_on.get()
    with holding(_summarising_on, card), use_kernels("auto" if _requested.get() == "gpu" else None):
        yield


@contextmanager
def joining_launches() -> Iterator[None]:
    """Within the block a GPU's passes join their small launches, at the cost of compiling a kernel for each model."""
    with holding(_joining, True):
        yield


def joins_launches() -> bool:
    return _joining.get()


def kernels_for(device: torch.device) -> str:
    """Name the back end that ops use for tensors on this device."""
    requested = _requested.get()
    if requested == "reference":
        return requested
    return "warp" if requested == "gpu" and device.type == "cpu" else _FUSED.get(device.type, "reference")


def requested_kernels() -> Kernels:
    return _requested.get()


def row_dtype() -> torch.dtype:
    """In which to evaluate each row under each component. States and sums are always in double precision."""
    return getattr(torch, _precision.get())


def op(reference: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """Make `reference` an op. Its first argument is a tensor, whose device picks the body.

    A fused body may return NotImplemented, to leave a size that it does not suit to the reference. Every op has a GPU
    body. A topic whose references are already single calls on the CPU has no `cpu`.

    A plain function rather than a `torch.library` op, whose dispatch costs as much as the smaller kernels take.
    """

    @functools.cache
    def fused(kernels: str) -> Callable[..., _Result] | None:
        topic = reference.__module__.removesuffix(".reference")
        for module in (f"{topic}.{_MODULES[kernels]}", f"{topic}.fused"):
            if importlib.util.find_spec(module) and hasattr(importlib.import_module(module), reference.__name__):
                return getattr(importlib.import_module(module), reference.__name__)
        return None

    @functools.wraps(reference)
    def dispatch(*args: Any, **kwargs: Any) -> _Result:
        card = _summarising_on.get() if _requested.get() != "reference" else None
        if card and args[0].device.type == "cpu" and _values_in(args) >= FEWEST_SENT:
            result = guard.run(_sent(fused("warp"), card), partial(_on_references, reference), *args, **kwargs)
            if result is not NotImplemented:
                return result
        kernels = kernels_for(args[0].device)
        if kernels == "reference" or not (body := fused(kernels)):
            return reference(*args, **kwargs)
        if kernels == "warp":
            result = guard.run(body, partial(_on_references, reference), *args, **kwargs)
        else:
            result = body(*args, **kwargs)
        return reference(*args, **kwargs) if result is NotImplemented else result

    OPS[reference.__name__] = dispatch
    return dispatch


def host_op(reference: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """As `op`, for summaries of the draws. They are made on the host whatever sampled, so have a `cpu` body alone."""

    @functools.wraps(reference)
    def dispatch(*args: Any, **kwargs: Any) -> _Result:
        if _requested.get() == "reference" or args[0].device.type != "cpu" or args[0].numel() < FEWEST_COMPILED:
            return reference(*args, **kwargs)
        module = importlib.import_module(reference.__module__.removesuffix("reference") + "cpu")
        result = getattr(module, reference.__name__)(*args, **kwargs)
        return reference(*args, **kwargs) if result is NotImplemented else result

    return dispatch


def _values_in(arguments: tuple[Any, ...]) -> int:
    return sum(tensor.numel() for tensor in guard.tensors_of(arguments).values())


def _sent(body: Any, card: torch.device) -> Callable[..., Any]:
    """The GPU's body, for arguments and a result on the host. If the card has no room, the host does the work."""

    @functools.wraps(body)
    def on_card(*args: Any, **kwargs: Any) -> Any:
        try:
            result = body(*(to_device(each, card) for each in args), **to_device(kwargs, card))
        except torch.OutOfMemoryError:
            return NotImplemented
        return tuple(to_device(each, "cpu") for each in result) if type(result) is tuple else to_device(result, "cpu")

    return on_card


def _on_references(reference: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    with use_kernels("reference"):
        return reference(*args, **kwargs)

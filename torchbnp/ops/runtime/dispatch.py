"""Choosing an op's body from the device of its tensors."""

import functools
import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, ParamSpec, TypeVar

import torch

from torchbnp.ops.runtime import guard
from torchbnp.options import Precision

Kernels = Literal["auto", "reference", "triton"]
_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")

_FUSED = {"cpu": "numba", "cuda": "triton"}
_requested: ContextVar[Kernels] = ContextVar("kernels", default="auto")
_precision: ContextVar[Precision] = ContextVar("precision", default="float64")


@contextmanager
def use_kernels(kernels: Kernels | None = None, precision: Precision | None = None) -> Iterator[None]:
    """Within the block, run the device's fused bodies ("auto") or only the references.

    "triton" is for its interpreter, which takes CPU tensors.
    """
    tokens = _requested.set(kernels or _requested.get()), _precision.set(precision or _precision.get())
    try:
        yield
    finally:
        _requested.reset(tokens[0])
        _precision.reset(tokens[1])


def kernels_for(device: torch.device) -> str:
    """Name the back end that ops use for tensors on this device."""
    requested = _requested.get()
    return _FUSED.get(device.type, "reference") if requested == "auto" else requested


def row_dtype() -> torch.dtype:
    """In which to evaluate each row under each component. States and sums are always in double precision."""
    return getattr(torch, _precision.get())


def op(reference: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """Make `reference` an op. Its first argument is a tensor, whose device picks the body.

    A fused body may return NotImplemented, to leave a size that it does not suit to the reference.
    A plain function rather than a `torch.library` op, whose dispatch costs as much as the smaller kernels take.
    """

    @functools.cache
    def fused() -> Callable[..., _Result]:
        topic = reference.__module__.removesuffix(".reference")
        return getattr(importlib.import_module(f"{topic}.cpu"), reference.__name__)

    @functools.wraps(reference)
    def dispatch(*args: Any, **kwargs: Any) -> _Result:
        kernels = kernels_for(args[0].device)
        if kernels == "triton" and reference.__name__ in guard.BODIES:
            return guard.run_checked(reference, row_dtype(), *args, **kwargs)
        result = fused()(*args, **kwargs) if kernels == "numba" else NotImplemented
        return reference(*args, **kwargs) if result is NotImplemented else result

    return dispatch

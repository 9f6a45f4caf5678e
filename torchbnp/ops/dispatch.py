"""Choosing an op's body from the device of its tensors."""

import functools
import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, ParamSpec, TypeVar

import torch

Kernels = Literal["auto", "reference"]
_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")

_requested: ContextVar[Kernels] = ContextVar("kernels", default="auto")


@contextmanager
def use_kernels(kernels: Kernels) -> Iterator[None]:
    """Within the block, run the fused bodies where they exist ("auto") or only the references."""
    token = _requested.set(kernels)
    try:
        yield
    finally:
        _requested.reset(token)


def kernels_for(device: torch.device) -> str:
    """Name the back end that ops use for tensors on this device."""
    return "numba" if device.type == "cpu" and _requested.get() == "auto" else "reference"


def op(reference: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """Make `reference` an op. Its first argument is a tensor, whose device picks the body.

    A plain function rather than a `torch.library` op, whose dispatch costs as much as the smaller kernels take.
    """

    @functools.cache
    def fused() -> Callable[..., _Result]:
        package, _, module = reference.__module__.rpartition(".")
        return getattr(importlib.import_module(f"{package}.cpu.{module}"), reference.__name__)

    @functools.wraps(reference)
    def dispatch(*args: Any, **kwargs: Any) -> _Result:
        body = fused() if kernels_for(args[0].device) == "numba" else reference
        return body(*args, **kwargs)

    return dispatch

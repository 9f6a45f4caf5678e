"""Settings that hold within a block of code."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_Value = TypeVar("_Value")


@contextmanager
def holding(variable: ContextVar[_Value], value: _Value) -> Iterator[None]:
    """Within the block `variable` has this value, and afterwards its earlier one."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)

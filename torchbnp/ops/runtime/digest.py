"""A name for everything that a kernel's machine code depends on, so that a cached copy cannot go stale."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

_COMPILER_FILES = ("jit.py", "numba_internals.py")


def digest_of(function: Callable[..., Any], arguments: tuple[Any, ...], is_plain: bool) -> str:
    """Of its code, of the helpers and constants that it reaches in any file, and of the fields of its records."""
    parts = [str(is_plain), *(Path(__file__).with_name(name).read_text("utf-8") for name in _COMPILER_FILES)]
    parts += _described(function, set())
    parts += _record_fields(arguments)
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]


def _described(value: Any, seen: set[int]) -> Iterator[str]:
    if hasattr(value, "py_func"):
        options = value.targetoptions.items()
        yield repr(sorted((name, sorted(each) if isinstance(each, set) else each) for name, each in options))
        yield from _described(value.py_func, seen)
    elif inspect.isfunction(value):
        if id(value) not in seen:
            seen.add(id(value))
            yield from _described_function(value, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names}"
        yield from _described(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield f"{getattr(value, '_fields', len(value))}"
        for each in value:
            yield from _described(each, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, bool | int | float | str | np.generic):
        yield repr(value)
    else:  # such as a module or a type, which its name identifies
        yield f"{getattr(value, '__name__', type(value).__name__)} {getattr(value, '_fields', '')}"


def _described_function(function: Any, seen: set[int]) -> Iterator[str]:
    yield from _described(function.__code__, seen)
    yield from _described(function.__defaults__, seen)
    yield from _described(tuple(cell.cell_contents for cell in function.__closure__ or ()), seen)
    names = list(_names_in(function.__code__))
    modules: list[ModuleType] = []
    namespaces = [function.__globals__]
    for namespace in namespaces:  # it grows, since `module.CONSTANT` is frozen into the code too
        for name in names:
            value = namespace.get(name)
            if isinstance(value, ModuleType) and value not in modules and not _is_library(value):
                modules.append(value)
                namespaces.append(vars(value))
            if name in namespace:
                yield from _described(value, seen)


def _is_library(module: ModuleType) -> bool:
    """Numba has its own versions of these functions, and notices when it is upgraded itself."""
    return module.__name__.partition(".")[0] in ("math", "numpy", "numba")


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _record_fields(value: Any) -> Iterator[str]:
    """Machine code finds a field by its place, and Numba's cache would miss two fields of one type changing places."""
    if isinstance(value, tuple):
        if hasattr(value, "_fields"):
            yield str(value._fields)
        for each in value:
            yield from _record_fields(each)

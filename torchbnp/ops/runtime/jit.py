"""How the CPU's kernels are compiled, by Numba."""

import functools
import importlib
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from torchbnp.base.imports import quick_imports
from torchbnp.ops.runtime.digest import digest_of

Array = NDArray[Any]
Record = Any  # a named tuple whose tensors have become arrays
Key = int  # of 64 bits, which a GPU's `int` lacks
Index = int  # a kernel's leading argument, which its launch supplies
Columns = tuple[int, ...]  # only its length matters; see `static`
Real: Any = np.float32  # for values that need no more digits. A GPU keeps double precision for them

TILE = 64  # rows at a time: a constant trip count unrolls, and a (component, row) table stays in the first-level cache
MOST_UNROLLED = 12  # columns; beyond this, matrix products are faster than loops of a `static` size
OLDEST_NUMBA, NEWEST_NUMBA = (0, 61), (0, 68)  # with which `numba_internals` is known to work

# Infinite bounds and log weights are ordinary values here, so fast-math must not assume them away. Nor may it reorder
# sums: the order it picks varies with what was compiled earlier, and the same seed would then give other draws.
_jit = functools.partial(numba.njit, fastmath={"contract", "nsz"}, error_model="numpy")


def _load_internals() -> ModuleType | None:
    """None where kernels must be compiled through Numba's public interface alone."""
    cause = "is not a version that torchbnp has been tested with"
    if OLDEST_NUMBA <= tuple(numba.version_info.short) <= NEWEST_NUMBA:
        try:
            return importlib.import_module("torchbnp.ops.runtime.numba_internals")
        except ImportError as error:
            cause = f"lacks a part that torchbnp uses ({error})"
    warnings.warn(
        f"Numba {numba.__version__} {cause}, so kernels are compiled in its plain way. Results are as valid, but the "
        "start is slower, and a resumed run may not repeat an unbroken one digit for digit. "
        f"To avoid that: pip install 'numba=={NEWEST_NUMBA[0]}.{NEWEST_NUMBA[1]}.*'",
        stacklevel=2,
    )
    return None


_internals = _load_internals()


def _helper(allocates: bool, **options: bool) -> Any:
    """A decorator for functions that only kernels call."""
    if _internals is None:
        return _jit(**options)
    # Without Numba's runtime, views of the arguments cost no atomic reference counts.
    private = {"_nrt": allocates, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _jit(pipeline_class=_internals.HelperCompiler, **private, **options)


leaf = _helper(allocates=False)
inline = _helper(allocates=False, forceinline=True)
serial = _helper(allocates=True)  # it may make arrays, which rules out the GPU


class Compiled:
    """A kernel's entry point, compiled on first use and cached on disk. It runs without the interpreter's lock.

    Each of its parameters must always take the same class of record, since the first call's classes name the cache.
    """

    def __init__(self, function: Callable[..., None], joins: bool = False) -> None:
        self.py_func = function
        self._joins = joins
        self.run: Callable[..., None] = self._first_run  # and then Numba's own entry, with no Python in between

    def __call__(self, *arguments: Any) -> None:
        self.run(*arguments)

    def _first_run(self, *arguments: Any) -> None:
        # Numba notices edits only to a kernel's own file. The name of its cache entry makes it notice all others.
        function = self.py_func
        function.__qualname__ = f"{function.__name__}_{digest_of(function, arguments, _internals is None)}"
        if _internals is None:
            dispatcher = _jit(nogil=True, cache=True)(function)
        else:
            compiler = _internals.JoiningCompiler if self._joins else _internals.SelfContainedCompiler
            dispatcher = _jit(nogil=True, no_cfunc_wrapper=True, pipeline_class=compiler)(function)
            dispatcher._cache = _internals.QuickCache(function)
        self.run = dispatcher
        with quick_imports():  # compiling makes as many lasting objects as an import does
            dispatcher(*arguments)


def kernel(function: Callable[..., None]) -> Compiled:
    return Compiled(function)


def joining_kernel(function: Callable[..., None]) -> Compiled:
    """One whose like operations on neighbouring values are joined into vectors, which slows most loops."""
    return Compiled(function, joins=True)


def static(length: int) -> Columns:
    """Pass a size as a tuple's length, which is part of its type, so that loops over it unroll at compile time."""
    return (0,) * length


@intrinsic
def reinterpret(_context: Any, value: Any) -> Any:
    """The float with an integer's bits, or the reverse."""
    pairs = {types.int32: types.float32, types.int64: types.float64}
    target = (pairs | {real: whole for whole, real in pairs.items()})[value]
    return target(value), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(target))


@intrinsic
def larger(_context: Any, first: Any, second: Any) -> Any:
    """Of two floats that are numbers. A comparison would compile to masked stores, which some CPUs crawl on."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        function = builder.module.declare_intrinsic("llvm.maxnum", [kind], ir.FunctionType(kind, [kind, kind]))
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return first(first, first), generate


@intrinsic
def vectorise(_context: Any) -> Any:
    """Promise LLVM that no array which the calling function writes overlaps another argument.

    Also let it use 512-bit registers where they exist: it stops at 256 by default.
    """

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # llvmlite lists no string attributes
        for argument in builder.function.args:
            if argument.type.is_pointer:
                argument.add_attribute("noalias")
        return context.get_dummy_value()

    return types.none(), generate


@serial
def new_tile(rows: int, dtype: Any) -> Array:
    """Zeroed (rows, TILE) scratch that starts on a cache line, so that no vector load straddles two."""
    block = np.zeros((rows + 1) * TILE, dtype)
    skip = (-np.int64(block.ctypes.data) & 63) // block.itemsize
    return block[skip : skip + rows * TILE].reshape((rows, TILE))

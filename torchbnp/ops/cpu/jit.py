"""How kernels are compiled and launched."""

import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]

TILE = 64  # rows at a time: a constant trip count unrolls, and a (component, row) table stays in the first-level cache

# Infinite bounds and log weights are ordinary values here, so fast-math must not assume them away.
_jit = functools.partial(
    numba.njit, fastmath={"contract", "arcp", "nsz", "reassoc"}, error_model="numpy", no_cfunc_wrapper=True
)

# For functions that only kernels call.
inline = _jit(forceinline=True, no_cpython_wrapper=True)
serial = _jit(no_cpython_wrapper=True)

_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).hexdigest()[:8]
_launched = threading.local()


def parallel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a kernel on first use, and cache it on disk."""
    # Numba notices edits only to a kernel's own file. The name of its cache entry makes it notice them in helpers too.
    function.__qualname__ += f"_{_SOURCES}"
    return _jit(parallel=True, cache=True)(function)


def launch(kernel: Callable[..., None], *arguments: Any) -> None:
    """Run a parallel kernel on zero-copy views of the tensors, with as many threads as PyTorch uses.

    Kernels write their results into arguments, which must therefore be contiguous.
    """
    threads = torch.get_num_threads()
    if getattr(_launched, "threads", None) != threads:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        torch.set_num_threads(threads)  # Numba's first launch resets the OpenMP setting that the two share
        _launched.threads = threads
    kernel(*[value.contiguous().numpy() if isinstance(value, Tensor) else value for value in arguments])


def static(length: int) -> tuple[int, ...]:
    """Pass a size as a tuple's length, which is part of its type, so that loops over it unroll at compile time."""
    return (0,) * length


def empty(*shape: int, dtype: Any = np.float64) -> Tensor:
    """A result for a kernel to fill; quicker than `torch.empty`."""
    return torch.from_numpy(np.empty(shape, dtype))


def copy(tensor: Tensor) -> Tensor:
    """A contiguous copy, for a kernel to update in place."""
    return torch.from_numpy(tensor.numpy().copy())


@intrinsic
def reinterpret(_context: Any, value: Any) -> Any:
    """The float with an integer's bits, or the reverse."""
    pairs = {types.int32: types.float32, types.int64: types.float64}
    target = (pairs | {real: whole for whole, real in pairs.items()})[value]
    return target(value), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(target))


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


@inline
def new_tile(rows: int, dtype: Any) -> Array:
    """Zeroed (rows, TILE) scratch that starts on a cache line, so that no vector load straddles two."""
    block = np.zeros((rows + 1) * TILE, dtype)
    skip = (-np.int64(block.ctypes.data) & 63) // block.itemsize
    return block[skip : skip + rows * TILE].reshape((rows, TILE))

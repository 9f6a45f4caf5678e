"""How kernels are compiled."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from llvmlite.binding import Linkage
from numba import types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]
Arrays = tuple[Array, ...]
Record = Any  # a named tuple whose tensors have become arrays
Key = int  # of 64 bits, which a GPU's `int` lacks
Index = int  # a kernel's leading argument, which its launch supplies

TILE = 64  # rows at a time: a constant trip count unrolls, and a (component, row) table stays in the first-level cache
MOST_UNROLLED = 12  # columns; beyond this, matrix products are faster than loops of a `static` size

# Infinite bounds and log weights are ordinary values here, so fast-math must not assume them away. Nor may it reorder
# sums: the order it picks varies with what was compiled earlier, and the same seed would then give other draws.
_jit = functools.partial(numba.njit, fastmath={"contract", "nsz"}, error_model="numpy", no_cfunc_wrapper=True)

_PACKAGE = Path(__file__).parents[2]
_KERNEL_IMPORT = re.compile(r"^from torchbnp\.(ops\.[\w.]+|[\w.]+\.fused\w*) import", re.MULTILINE)


class _SelfContainedLibrary(JITCodeLibrary):
    """Machine code that calls its own copies of its helpers.

    Otherwise a kernel calls the helpers' first copies when freshly compiled, and its own when loaded from the cache.
    The two round differently, so a resumed run would leave the path of the one that it continues.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class _JoiningLibrary(_SelfContainedLibrary):
    """It also joins like operations on neighbouring values into vectors. That slows some loops, so few kernels ask."""

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        manager, builder = self._codegen._module_pass_manager(slp_vectorize=True)
        manager.run(self._final_module, builder)


class _HelperLibrary(JITCodeLibrary):
    """Code that is only ever linked into a kernel, and optimised there. Doing so at every level is slower."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """Numba asks only to set a variable in the machine code, of which there is none."""
        return SimpleNamespace(set_env=lambda *_: None)


class _SelfContainedCompiler(Compiler):
    library_type = _SelfContainedLibrary

    def __init__(self, typing_context: Any, target_context: Any, _library: None, *rest: Any) -> None:
        library = self.library_type(target_context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *rest)


class _JoiningCompiler(_SelfContainedCompiler):
    library_type = _JoiningLibrary


class _HelperCompiler(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _library: None, *rest: Any) -> None:
        super().__init__(typing_context, target_context, _HelperLibrary(target_context.codegen(), "helper"), *rest)


class _QuickCache(FunctionCache):
    """Numba's own first loads its whole compiler, which takes longer than a small analysis does."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


# For functions that only kernels call.
_helper = functools.partial(_jit, no_cpython_wrapper=True, pipeline_class=_HelperCompiler)
inline = _helper(forceinline=True, _nrt=False)
serial = _helper()
# For those that allocate nothing: views of their arguments then cost no atomic reference counts.
leaf = _helper(_nrt=False)


@functools.cache
def _digest(path: Path) -> str:
    """Of a file of kernels, and of all those from which it can take helpers and constants."""
    sources, waiting = {}, [path]
    while waiting:
        if (file := waiting.pop()) not in sources and file.is_file():
            sources[file] = file.read_text("utf-8")
            waiting += [_PACKAGE / f"{name.replace('.', '/')}.py" for name in _KERNEL_IMPORT.findall(sources[file])]
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()[:8]


def kernel(function: Callable[..., None], compiler: type[Compiler] = _SelfContainedCompiler) -> Callable[..., None]:
    """Compile an entry point on first use, and cache it on disk. It runs without the interpreter's lock."""
    # Numba notices edits only to a kernel's own file. The name of its cache entry makes it notice them in helpers too.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
    compiled = _jit(nogil=True, pipeline_class=compiler)(function)
    compiled._cache = _QuickCache(function)
    return compiled


joining_kernel = functools.partial(kernel, compiler=_JoiningCompiler)


def static(length: int) -> tuple[int, ...]:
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

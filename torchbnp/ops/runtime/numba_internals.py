"""Changes to Numba's compiler, for a quick start and exact resuming.

They subclass its internals, so `jit` imports this file only under the versions that it has been tested with.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys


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
        manager = self._codegen._module_pass_manager(slp_vectorize=True)
        if isinstance(manager, tuple):  # with its builder, from Numba 0.62 on
            manager[0].run(self._final_module, manager[1])
        else:
            manager.run(self._final_module)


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


class SelfContainedCompiler(Compiler):
    library_type = _SelfContainedLibrary

    def __init__(self, typing_context: Any, target_context: Any, _library: None, *rest: Any) -> None:
        library = self.library_type(target_context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *rest)


class JoiningCompiler(SelfContainedCompiler):
    library_type = _JoiningLibrary


class HelperCompiler(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _library: None, *rest: Any) -> None:
        super().__init__(typing_context, target_context, _HelperLibrary(target_context.codegen(), "helper"), *rest)


class QuickCache(FunctionCache):
    """Numba's own first loads its whole compiler, which takes longer than a small analysis does."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

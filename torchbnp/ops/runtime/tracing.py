"""Following what some work would ask of a GPU, PyTorch's operations and our kernels alike, on any device."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchbnp.base.context import holding

# These wait for the device, to learn a value or a shape from it, or to copy from the host's pageable memory.
HOST_READS = {
    "_local_scalar_dense", "item", "is_nonzero", "nonzero", "masked_select", "_unique2", "unique_dim",
    "unique_consecutive", "bincount", "equal", "allclose", "_linalg_check_errors", "lift_fresh",
}  # fmt: skip
_READING_METHODS = {"cpu", "numpy", "tolist", "__array__"}
_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_COPYING_VIEWS = {"reshape", "flatten", "contiguous", "to"}  # which may have to copy

_active: ContextVar["Trace | None"] = ContextVar("trace", default=None)


class Trace(TorchDispatchMode):
    """Within the block, counts by name the `launches` and the `host_reads`. Views and allocations launch nothing.

    With `replayable`, it also keeps every tensor, and `replay` does the same work again on the same memory.
    """

    def __init__(self, replayable: bool = False) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()
        self.host_reads: Counter[str] = Counter()
        self._steps: list[tuple[Callable[[], Any], Any]] | None = [] if replayable else None
        self._tokens: list[Any] = []
        self._methods = _MethodWatch(self.host_reads)

    def __enter__(self) -> Self:
        self._tokens.append(_active.set(self))
        self._methods.__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._methods.__exit__(*error)
        _active.reset(self._tokens.pop())

    def __torch_dispatch__(self, operation: Any, _types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if _active.get() is not self:
            return operation(*arguments, **options)
        name = operation.overloadpacket.__name__
        with self, torch._C.DisableTorchFunction():  # in inference mode, compound operations arrive whole
            result = operation.decompose(*arguments, **options)
        if result is not NotImplemented:
            return result
        result = operation(*arguments, **options)
        if name in HOST_READS or _is_masked(name, arguments):
            self.host_reads[name] += 1
        elif not (operation.is_view or name in _ALLOCATIONS or _changes_shape_alone(operation)):
            self.note(_with_kind(name, arguments, options), partial(_redo, operation, arguments, options, result), ())
        return result

    def note(self, name: str, step: Callable[[], Any] | None, held: Any) -> None:
        self.launches[name] += 1
        if self._steps is not None and step:
            self._steps.append((step, held))

    def replay(self) -> None:
        """A trace that is open meanwhile counts the launches."""
        with untraced():
            for step, _ in self._steps or ():
                step()
        if outer := _active.get():
            outer.launches += self.launches


class BeforeReads(TorchDispatchMode):
    """Within the block, calls `prepare` before each operation that is neither a view nor an allocation."""

    def __init__(self, prepare: Callable[[], None]) -> None:
        super().__init__()
        self._prepare = prepare

    def __torch_dispatch__(self, operation: Any, _types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = operation.overloadpacket.__name__
        if name in _COPYING_VIEWS or not (operation.is_view or name in _ALLOCATIONS):
            self._prepare()
        return operation(*arguments, **options or {})


class _MethodWatch(torch.overrides.TorchFunctionMode):
    """On the host these methods run no operation, so the dispatcher would miss them."""

    def __init__(self, reads: Counter[str]) -> None:
        super().__init__()
        self._reads = reads

    def __torch_function__(self, function: Any, _types: Any, arguments: Any = (), options: Any = None) -> Any:
        if getattr(function, "__name__", "") in _READING_METHODS and _active.get():
            self._reads[function.__name__] += 1
        return function(*arguments, **options or {})


def launched(name: str, again: Callable[[], Any] | None, held: Any) -> None:
    """One of our kernels has run. `again` repeats it, for as long as `held` lives."""
    if trace := _active.get():
        trace.note(name, again, held)


@contextmanager
def untraced() -> Iterator[None]:
    with holding(_active, None):
        yield


def _redo(operation: Any, arguments: Any, options: Any, earlier: Any) -> None:
    result = operation(*arguments, **options)
    if isinstance(result, Tensor):
        if result is not earlier:
            earlier.copy_(result)
        return
    for old, new in zip(tree_leaves(earlier), tree_leaves(result), strict=True):
        if isinstance(old, Tensor) and old is not new:
            old.copy_(new)


def _changes_shape_alone(operation: Any) -> bool:
    return torch.Tag.inplace_view in operation.tags or operation is torch.ops.aten._unsafe_view.default


def _is_masked(name: str, arguments: Any) -> bool:
    return name == "index" and any(each is not None and each.dtype == torch.bool for each in arguments[1])


def _with_kind(name: str, arguments: Any, options: Any) -> str:
    """Marks the uses whose sums have no fixed order on CUDA, where other uses of the same operation have."""
    if name.startswith("cumsum") and arguments[0].is_floating_point():
        return f"{name} of floats"
    if "index_put" in name and (options.get("accumulate") or arguments[3:4] == (True,)):
        return f"{name} accumulating"
    return name

"""Turning plain Python functions into Warp's, so that a kernel reads as its formulas do.

Warp takes every float for single precision, and wants a type for each argument. Here `float` and float literals are
double precision, `math` stands for Warp's functions, and a kernel's types come from the arguments of its launch. A
function that a kernel calls is translated with it, even one that Numba compiles for the CPU. Warp's other rules hold:
integers and floats do not mix, and vectors and matrices are passed by value.
"""

import ast
import functools
import importlib
import inspect
import linecache
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import warp as wp

from torchbnp.ops.runtime import gpu_math

Array: TypeAlias = Any
Record: TypeAlias = Any  # a named tuple or a dataclass whose tensors have become arrays
Index: TypeAlias = int  # a kernel's leading arguments: its place in the grid, the last varying fastest
# These follow from a launch's `Statics`. Calling a type gives zeros, or converts a number.
SIZE = 0
Vector: TypeAlias = Any  # SIZE doubles
Real: TypeAlias = Any  # a float of the rows' precision
Point: TypeAlias = Any  # SIZE of those

_BUILTINS = {"float": wp.float64, "int": int, "bool": bool}


class Statics(NamedTuple):
    """What a kernel is compiled for. A known size keeps small matrices in registers."""

    size: int = 1
    single: bool = False

    def names(self) -> dict[str, Any]:
        real = wp.float32 if self.single else wp.float64
        return {
            "SIZE": self.size,
            "Vector": wp.types.vector(self.size, wp.float64),
            "Real": real,
            "Point": wp.types.vector(self.size, real),
        }


def entry_point(function: Callable[..., None], types: Sequence[Any], statics: Statics, in_blocks: bool) -> wp.Kernel:
    """The kernel that calls `function` once for each place in the grid, or with every lane of a block for each.

    Before those of `types`, it takes the first thread, the threads' order (empty for the usual) and the grid's extents.
    """
    names = list(inspect.signature(function).parameters)
    indices = names[: len(names) - len(types)]
    given = [f"given_{name}" for name in names[len(indices) :]]  # a bare name may be a keyword of C++
    extents = [f"extent_{index}" for index in indices]
    lines = [
        f"def {function.__name__.strip('_')}({', '.join(['first_thread', 'thread_order', *extents, *given])}):",
        "thread = wp.tid() // wp.block_dim()" if in_blocks else "thread = first_thread + wp.tid()",
        "if thread_order.shape[0] > 0: thread = thread_order[thread]",
        *(f"{index} = thread % extent_{index}; thread = thread // extent_{index}" for index in indices[:0:-1]),
        f"body({', '.join(['thread', *indices[1:], *given])})",
    ]
    every = [int, wp.array(dtype=wp.int32), *[int] * len(extents), *types]
    parameters = dict(zip(["first_thread", "thread_order", *extents, *given], every, strict=True))
    return kernel_from(lines, parameters, {"body": translated(function, statics)}, function)


def kernel_from(
    lines: Sequence[str], parameters: dict[str, Any], called: dict[str, Any], origin: Callable[..., Any]
) -> wp.Kernel:
    """lines: its `def`, and then its body without the first indent. called: the names that the body uses."""
    entry = _defined("\n    ".join(lines), {"wp": wp, **called}, origin)
    entry.__annotations__ = parameters
    # Loops are left for the C++ compiler to unroll, which is far quicker at it.
    return wp.kernel(entry, module="unique", module_options={"enable_backward": False, "max_unroll": 0})


@functools.cache
def translated(function: Callable[..., Any], statics: Statics, is_called: bool = False) -> wp.Function:
    """One that `is_called` is never inlined. A whole sweep in one function would take minutes to compile."""
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(definition, ast.FunctionDef)
    types = {argument.arg: _BUILTINS.get(_popped_annotation(argument), Any) for argument in definition.args.args}
    definition.decorator_list, definition.returns = [], None
    translator = _Translator(function, statics)
    result = _defined(ast.unparse(translator.visit(definition)), translator.names, function)
    result.__annotations__ = types
    return wp.func(
        result, module="unique", inline=False if is_called or hasattr(function, "is_never_inlined") else None
    )


class _Translator(ast.NodeTransformer):
    """Rewrites a function, and collects in `names` what the globals that it uses stand for."""

    def __init__(self, function: Callable[..., Any], statics: Statics) -> None:
        self._locals, self._statics = function.__code__.co_varnames, statics
        self._is_for_both = not function.__module__.endswith(("gpu", "cpu"))
        self._globals = function.__globals__ | statics.names() | {"float": wp.float64}
        self.names: dict[str, Any] = {"wp": wp}

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return _double(node.value) if isinstance(node.value, float) else node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._locals or node.id not in self._globals or node.id == "wp":
            return node
        return self._standing_for(f"{node.id}_", self._globals[node.id])

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) == "np.int64":
            return self._standing_for("int64", wp.int64)
        if not (isinstance(node.value, ast.Name) and node.value.id == "math"):
            return self.generic_visit(node)
        value = getattr(math, node.attr)
        if callable(value):
            value = getattr(gpu_math, node.attr, None) or getattr(wp, node.attr)
        return self._standing_for(f"math_{node.attr}", value)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.Pow) and isinstance(node.right, ast.Constant) and node.right.value == 2:
            return ast.Call(self._standing_for("math_square", gpu_math.square), [self.visit(node.left)], [])
        return self.generic_visit(node)

    def visit_Assign(self, node: ast.Assign) -> ast.AST:
        """Warp holds a bare literal constant, so that no loop could change it."""
        if isinstance(node.value, ast.Constant) and isinstance(node.value.value, int):
            node.value = ast.Call(ast.Name(type(node.value.value).__name__), [node.value], [])
        return self.generic_visit(node)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        """Warp would make `array[i] += x` an atomic sum."""
        if not isinstance(node.target, ast.Subscript):
            return self.generic_visit(node)
        old = ast.parse(ast.unparse(node.target), mode="eval").body
        assignment = ast.Assign([node.target], ast.BinOp(old, node.op, node.value))
        return self.generic_visit(ast.copy_location(assignment, node))

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        """`vectorise()` is a promise to the CPU's compiler alone."""
        return ast.Pass() if ast.unparse(node) == "vectorise()" else self.generic_visit(node)

    def _standing_for(self, name: str, value: Any) -> ast.expr:
        is_called = hasattr(value, "py_func") and not value.targetoptions.get("forceinline")
        value = getattr(value, "py_func", value)
        if self._is_for_both and inspect.isfunction(value) and value.__module__.endswith(".cpu"):
            value = getattr(importlib.import_module(f"{value.__module__.removesuffix('cpu')}gpu"), value.__name__)
        if isinstance(value, float) and math.isfinite(value):
            return _double(float(value))
        if isinstance(value, float):
            value = wp.float64(value)
        elif isinstance(value, tuple):
            value = wp.types.vector(len(value), wp.float64)(*value)
        elif inspect.isfunction(value):
            value = translated(value, self._statics, is_called)
        self.names[name] = value
        return ast.Name(name)


def _double(value: float) -> ast.expr:
    return ast.parse(f"wp.float64({value!r})", mode="eval").body


def _popped_annotation(argument: ast.arg) -> str:
    annotation, argument.annotation = argument.annotation, None
    return ast.unparse(annotation).replace("Index", "int") if annotation else ""


def _defined(source: str, names: dict[str, Any], origin: Callable[..., Any]) -> Any:
    """Warp reads a function's source, so that is put where `inspect` looks."""
    file = f"<{origin.__module__}.{origin.__name__} {len(linecache.cache)}>"
    linecache.cache[file] = len(source), None, [f"{line}\n" for line in source.splitlines()], file
    defined: dict[str, Any] = {}
    exec(compile(source, file, "exec"), names | {"__name__": origin.__module__}, defined)
    return defined.popitem()[1]

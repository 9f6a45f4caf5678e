"""One factor of a formula, such as `log(dose + 1)`: parsed once, and evaluated from that tree.

No text of the user's reaches `eval`. What can be asked for is what the tables below hold, and sizes are checked before
anything is computed.
"""

import ast
import inspect
import numbers
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from torchbnp.base.errors import InputError

MOST = {"df": 200, "degree": 30}  # of a spline or polynomial
LARGEST_WHOLE = 2**53
CENTRED_SPLINES = "centred splines"  # in a `State`, for cr and cc beside an intercept, which their columns sum to
OTHER_DEGREE = 100  # of anything but a polynomial

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
_BASES = ("bs", "cr", "cc", "poly")
TRANSFORMS = ("C", "I", *_BASES, "center", "scale", *_ELEMENTWISE)

_CONTRASTS = {
    f"contr.{name}": getattr(transforms.TRANSFORMS["contr"], name)
    for name in ("treatment", "sum", "helmert", "poly", "diff")
}
_FUNCTIONS: dict[str, Any] = {
    **{name: transforms.TRANSFORMS[name] for name in TRANSFORMS if name not in _ELEMENTWISE},
    **{prefix + name: getattr(np, name) for name in _ELEMENTWISE for prefix in ("", "np.")},
    **_CONTRASTS,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.UAdd: operator.pos, ast.USub: operator.neg, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}  # fmt: skip
# A string, which may hold backticks, or else a name in backticks.
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")

State = dict[str, dict[str, Any]]  # what each call has learned from the data, such as its knots


@dataclass(frozen=True)
class _Scope:
    frame: pd.DataFrame
    state: State


_Evaluator = Callable[[_Scope], Any]


class Expression:
    """Making one refuses anything but columns, constants, arithmetic, comparisons and the `TRANSFORMS`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.columns: list[str] = []
        self._aliases: dict[str, str] = {}
        self.has_cubic_spline = False
        text = with_dotted_names(text)
        try:
            tree = ast.parse(_QUOTED.sub(self._alias, text).strip(), mode="eval").body
        except SyntaxError:
            raise self._refusal() from None
        self._evaluator = self._read(tree)
        self.degree = _degree(tree)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    def evaluate(self, frame: pd.DataFrame, state: State) -> Any:
        """The first data fill `state`, and later data are transformed alike."""
        return self._evaluator(_Scope(frame, state))

    def _alias(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"quoted{len(self._aliases)}"
        while alias in self.text:
            alias += "_"
        self._aliases[alias] = match[1]
        return f" {alias} "

    def _read(self, node: ast.expr) -> _Evaluator:
        match node:
            case ast.Constant(value) if value is None or isinstance(value, int | float | str):
                return lambda _: value
            case ast.Name(alias):
                self.columns.append(name := self._aliases.get(alias, alias))
                return lambda scope: scope.frame[name]
            case ast.List(items) | ast.Tuple(items):
                parts = [self._read_constant(item) for item in items]
                return lambda scope: [part(scope) for part in parts]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                only = self._read(operand)
                return lambda scope: _arithmetic(sign, _numeric(only(scope)))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                first, second = self._read(left), self._read(right)
                return lambda scope: _arithmetic(sign, _numeric(first(scope)), _numeric(second(scope)))
            case ast.Compare(left, [relation], [right]) if type(relation) in _OPERATORS:
                first, second = self._read(left), self._read(right)
                return lambda scope: _compare(relation, first(scope), second(scope))
            case ast.Attribute() if ast.unparse(node) in _CONTRASTS:
                return lambda _: _CONTRASTS[ast.unparse(node)]
            case ast.Call(function) if ast.unparse(function) in _FUNCTIONS:
                return self._read_call(ast.unparse(function), node)
        raise self._refusal()

    def _read_constant(self, node: ast.expr) -> _Evaluator:
        known, evaluator = len(self.columns), self._read(node)
        if len(self.columns) > known:
            raise InputError(f"in the formula term '{self.text}', '{self.columns[-1]}' stands where a constant should")
        return evaluator

    def _read_call(self, name: str, call: ast.Call) -> _Evaluator:
        """Only the first argument can be data, so the others' sizes are bounded by the formula's length."""
        if any(not keyword.arg or keyword.arg.startswith("_") for keyword in call.keywords):
            raise self._refusal()
        positional = [*map(self._read, call.args[:1]), *map(self._read_constant, call.args[1:])]
        read_keyword = self._read_constant if call.args else self._read
        named = {str(keyword.arg): read_keyword(keyword.value) for keyword in call.keywords}
        function, place = _FUNCTIONS[name], f"{self.text} {call.col_offset}"
        self.has_cubic_spline |= name in ("cr", "cc")

        def evaluate(scope: _Scope) -> Any:
            arguments, options = [each(scope) for each in positional], {key: each(scope) for key, each in named.items()}
            arguments[:1] = arguments[:1] if name == "C" else map(_numeric, arguments[:1])
            if name in _BASES:
                _require_small(name, inspect.signature(function).bind_partial(*arguments, **options).arguments)
            if name in ("cr", "cc") and CENTRED_SPLINES in scope.state:
                options.setdefault("constraints", "center")
            if getattr(function, "__is_stateful_transform__", False):
                options["_state"] = scope.state.setdefault(place, {})
            return function(*arguments, **options)

        return evaluate

    def _refusal(self) -> InputError:
        return InputError(
            f"the formula term '{self.text:.200}' is not allowed; use arithmetic and these: {', '.join(TRANSFORMS)}"
        )


def with_powers(formula: str) -> str:
    """R's ^ as Python's **. This must come before any parsing, since Python's ^ binds more loosely than a sum."""
    return re.sub(rf"{_QUOTED.pattern}|\^", lambda found: "**" if found[0] == "^" else found[0], formula)


def with_dotted_names(text: str) -> str:
    """R's names such as Sepal.Length, in backticks."""
    dotted = r"(?<![\w.])(?!np\.|contr\.)([^\W\d]\w*(?:\.\w*)+)(?![\w.]|\s*\()"
    return re.sub(rf"{_QUOTED.pattern}|{dotted}", lambda found: f"`{found[2]}`" if found[2] else found[0], text)


def _degree(node: ast.expr) -> float:
    match node:
        case ast.Name():
            return 1
        case ast.Constant():
            return 0
        case ast.UnaryOp(_, operand) | ast.Call(ast.Name("I" | "C" | "center" | "scale"), [operand, *_]):
            return _degree(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left), _degree(right))
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left) + _degree(right)
        case ast.BinOp(left, ast.Div(), ast.Constant()):
            return _degree(left)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if power < OTHER_DEGREE:
            return _degree(left) * power
    return OTHER_DEGREE


def _numeric(values: Any) -> Any:
    """A factor whose labels are all digits stands for those numbers wherever numbers are needed."""
    is_factor = type(values) is pd.Series and isinstance(values.dtype, pd.CategoricalDtype)
    return values.astype(float) if is_factor and values.cat.categories.str.fullmatch("[0-9]+").all() else values


def _compare(relation: ast.cmpop, *sides: Any) -> Any:
    with_text = any(isinstance(side, str) for side in sides)
    return _OPERATORS[type(relation)](*(sides if with_text else map(_numeric, sides)))


def _arithmetic(sign: ast.AST, *operands: Any) -> Any:
    """Python's whole numbers and repeated text have no bound on their size, so neither may arise."""
    function = _OPERATORS[type(sign)]
    is_numeric = all(not isinstance(each, list | dict) and np.asarray(each).dtype.kind in "biuf" for each in operands)
    if not is_numeric and not isinstance(sign, ast.Add):
        raise InputError("arithmetic needs numbers of ordinary size")
    if not isinstance(sign, ast.BitAnd | ast.BitOr | ast.Invert):  # as in R, a truth then counts as 0 or 1
        operands = tuple(1 * each if np.asarray(each).dtype.kind == "b" else each for each in operands)
    if all(isinstance(each, numbers.Real) for each in operands) and isinstance(sign, ast.Pow | ast.Mult):
        rough = function(*map(np.float64, operands))
        return function(*operands) if abs(rough) < LARGEST_WHOLE else float(rough)
    return function(*operands)


def _require_small(name: str, arguments: dict[str, Any]) -> None:
    data, *settings = arguments.values()
    if isinstance(data, dict) or np.ndim(data) != 1 or any(isinstance(each, pd.Series) for each in settings):
        raise InputError(f"{name} takes one column")
    for key, most in MOST.items():
        if (arguments.get(key) or 0) > most:
            raise InputError(f"{name} takes a {key} of at most {most}")

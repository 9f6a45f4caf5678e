"""Reading a formula, which may call the listed transforms and nothing else."""

import ast
import re
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from torchbnp.errors import InputError

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
CONTEXT: dict[str, Any] = {name: getattr(np, name) for name in _ELEMENTWISE}
TRANSFORMS = ("C", "I", "bs", "cr", "cc", "poly", "center", "scale", *_ELEMENTWISE)

_CALLABLE = {
    *TRANSFORMS,
    *(f"np.{name}" for name in _ELEMENTWISE),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "poly", "diff")),
}
_PLAIN = (
    ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator,
    ast.unaryop, ast.cmpop,
)  # fmt: skip


def parse_formula(text: str) -> tuple[SimpleFormula, list[str]]:
    """The right-hand side of a model, and the columns that it reads."""
    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"cannot read the formula '{text}': {str(error).splitlines()[0]}") from None
    if not isinstance(formula, SimpleFormula):
        raise InputError(
            f"the formula '{text}' should be a right-hand side alone, with no '~' or '|', as in 'age + sex'"
        )
    names: list[str] = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += columns_in(factor.expr)
    return formula, list(dict.fromkeys(names))


def columns_in(expression: str) -> list[str]:
    """The columns of one factor. Refuses anything but arithmetic and the listed transforms."""
    quoted = re.findall(r"`([^`]*)`", expression)
    aliases = {f"_quoted_{index}": name for index, name in enumerate(quoted)}
    code = re.sub(r"`([^`]*)`", lambda match: f"_quoted_{quoted.index(match[1])}", expression)

    def visit(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [aliases.get(node.id, node.id)]
        if isinstance(node, ast.Attribute) and ast.unparse(node) in _CALLABLE:
            return []
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _CALLABLE:
            return [name for child in [*node.args, *node.keywords] for name in visit(child)]
        if isinstance(node, (*_PLAIN, ast.Load)):
            return [name for child in ast.iter_child_nodes(node) for name in visit(child)]
        raise InputError(
            f"the formula term '{expression}' is not allowed; use arithmetic and these: {', '.join(TRANSFORMS)}"
        )

    return visit(ast.parse(code, mode="eval"))

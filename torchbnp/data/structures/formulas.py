"""Reading a formula. Formulaic expands its terms and encodes its factors, but is handed only their values."""

from dataclasses import dataclass

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from torchbnp.base.errors import InputError
from torchbnp.data.structures.expressions import Expression, with_powers

LONGEST, MOST_EXPANDED = 10_000, 20_000  # characters, and terms before their repeats are merged


@dataclass(frozen=True)
class Terms:
    formula: SimpleFormula  # in which every factor is a name to look up: a column's, or an expression's text
    expressions: dict[str, Expression]


def parse_formula(text: str) -> tuple[Terms, list[str]]:
    """The right-hand side of a model, and the columns that it reads."""
    if len(text) > LONGEST:
        raise InputError(f"the formula has {len(text):,} characters, and the limit is {LONGEST:,}")
    try:
        _expanded_size(DefaultFormulaParser().get_ast(with_powers(text)))
        formula = Formula(with_powers(text))
        if not isinstance(formula, SimpleFormula):
            raise InputError("it should be a right-hand side alone, with no '~' or '|', as in 'age + sex'")
        factors = [factor for term in formula for factor in term.factors]
        expressions = {each.expr: Expression(each.expr) for each in factors if each.eval_method.value == "python"}
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, AttributeError, StopIteration) as error:
        cause = next(iter(str(error).splitlines()), "it is incomplete")
        raise InputError(f"cannot read the formula '{text:.200}': {cause}") from None
    except (RecursionError, MemoryError):  # the second is how Python's parser says so
        raise InputError(f"cannot read the formula '{text:.200}': it is nested too deeply") from None

    names: list[str] = []
    for factor in factors:
        if factor.eval_method.value != "literal":
            names += expressions[factor.expr].columns if factor.eval_method.value == "python" else [factor.expr]
    terms = SimpleFormula([Term(map(_as_name, term.factors)) for term in formula], _ordering="none")
    return Terms(terms, expressions), list(dict.fromkeys(names))


def formula_columns(text: str) -> list[str]:
    """The columns that a formula reads."""
    return parse_formula(text)[1]


def single_terms(text: str) -> list[str]:
    """A right-hand side for each of its terms alone."""
    parsed, _ = parse_formula(text)
    names = [
        [
            each.expr if each.expr in ("1", *parsed.expressions) or each.expr.isidentifier() else f"`{each.expr}`"
            for each in term.factors
        ]
        for term in parsed.formula
    ]
    return ["1" if own == ["1"] else f"0 + {':'.join(own)}" for own in names]


def expression_of(text: str) -> Expression:
    """Arithmetic on columns, as within I()."""
    if len(text) > LONGEST:
        raise InputError(f"the formula has {len(text):,} characters, and the limit is {LONGEST:,}")
    try:
        return Expression(with_powers(text))
    except (RecursionError, MemoryError):
        raise InputError(f"cannot read the formula '{text:.200}': it is nested too deeply") from None


def expression_columns(text: str) -> list[str]:
    return list(dict.fromkeys(expression_of(text).columns))


def _as_name(factor: Factor) -> Factor:
    return Factor(factor.expr, eval_method="lookup") if factor.eval_method.value == "python" else factor


def _expanded_size(node: ASTNode | Token | None) -> int:
    """A bound on the terms that the operators make, which grow exponentially."""
    if not isinstance(node, ASTNode):
        return 1
    symbol, sizes = node.operator.symbol, [_expanded_size(each) for each in node.args]
    size = sum(sizes)
    if symbol in ("*", ":") and len(sizes) == 2:
        size = sizes[0] * sizes[1] + size * (symbol == "*")
    elif symbol in ("**", "^"):
        power = str(node.args[-1])
        if not power.isdecimal() or int(power) > 20:
            raise InputError("a power of terms should be a whole number up to 20; for arithmetic, write I(x ** 0.5)")
        size = sizes[0] ** int(power)
    if size > MOST_EXPANDED:
        raise InputError(f"it expands to over {MOST_EXPANDED:,} terms")
    return size

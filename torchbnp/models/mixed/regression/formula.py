"""Taking a formula apart. What is left of its right-hand side is for formulaic. Imports nothing slow."""

import functools
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from torchbnp.modelling.settings import two_sides
from torchbnp.models.mixed.bars import Factor, split_bars, split_outside_brackets

FEWEST_KNOTS, MOST_KNOTS = 4, 200

_CALL = re.compile(r"([A-Za-z][\w.]*)\s*\((.*)\)", re.DOTALL)
_SPECIAL = re.compile(r"(?<![\w.])(s|offset|ar|te|ti|t2)\s*\(")
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


class SmoothText(NamedTuple):
    expression: str
    by: str | None
    knots: int | None


@dataclass
class Formula:
    response: str
    fixed: str = "1"
    factors: list[Factor] = field(default_factory=list)
    smooths: list[SmoothText] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    series: list[str] = field(default_factory=list)  # the columns of time


@functools.lru_cache(64)
def parse(text: str) -> Formula:
    if not (sides := two_sides(text)):
        raise ValueError("should have a response, as in 'y ~ x + (1 | group)'")
    rest, factors = split_bars(sides[1])
    formula, plain = Formula(sides[0], factors=factors), list[str]()
    for piece in split_outside_brackets(rest, "+"):
        term, *removed = split_outside_brackets(piece, "-")
        name, arguments = call_of(term)
        if name in ("s", "offset", "ar"):
            _add_special(formula, name, arguments, term)
            piece = " - ".join(["1" if not plain else "", *removed]) if removed else ""
        plain += [piece] * bool(piece)
    for terms in (*plain, *(factor.terms for factor in factors)):
        if found := _SPECIAL.search(_QUOTED.sub("", terms)):
            problem = "can only be added to the other terms" if found[1] in ("s", "offset", "ar") else "is not offered"
            raise ValueError(f"in '{terms}', {found[1]}() {problem}. For a curve in each group, write s(x, by=group)")
    # A curve for each level needs the levels' own means too.
    plain += [smooth.by for smooth in formula.smooths if smooth.by]
    formula.fixed = " + ".join(plain).replace("+  -", "-") or "1"
    return formula


def call_of(text: str) -> tuple[str | None, list[str]]:
    """The function's name and its arguments, if the whole text is one call."""
    found = _CALL.fullmatch(text.strip())
    if not found or not _is_balanced(found[2]):
        return None, []
    return found[1], split_outside_brackets(found[2], ",")


def plain_name(text: str) -> str | None:
    """The column, if the text is nothing more."""
    found = re.fullmatch(r"`([^`]+)`|([^\W\d][\w.]*)", text.strip())
    return found and (found[1] or found[2])


def _add_special(formula: Formula, name: str, arguments: list[str], term: str) -> None:
    first, *others = arguments
    if not first or (others and name != "s"):
        raise ValueError(f"in {term}, {name}() takes one column")
    if name == "offset":
        formula.offsets.append(first)
    elif name == "ar":
        if not (column := plain_name(first)):
            raise ValueError(f"in {term}, ar() takes the name of a column of times")
        formula.series += [column] * (column not in formula.series)
    else:
        options = {key.strip(): value.strip() for key, _, value in (each.partition("=") for each in others)}
        if set(options) - {"by", "k"} or not all(options.values()):
            raise ValueError(
                f"in {term}, s() takes one column, and then perhaps by= and k=, as in s(x, by=group, k=10)"
            )
        knots = options.get("k")
        if knots and not (knots.isdecimal() and FEWEST_KNOTS <= int(knots) <= MOST_KNOTS):
            raise ValueError(f"in {term}, k should be a whole number from {FEWEST_KNOTS} to {MOST_KNOTS}")
        if any(each[:2] == (first, options.get("by")) for each in formula.smooths):
            raise ValueError(f"{term} is there twice")
        formula.smooths.append(SmoothText(first, options.get("by"), int(knots) if knots else None))


def _is_balanced(text: str) -> bool:
    depth = 0
    for character in _QUOTED.sub("", text):
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return False
    return depth == 0

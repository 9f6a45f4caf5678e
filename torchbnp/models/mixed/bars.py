"""lme4's way of writing random effects, as in y ~ x + (1 + time | school/class). Imports nothing slow."""

import re
from typing import NamedTuple

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", re.DOTALL)
_NAME = r"\s*(`[^`]+`|[^`/:|()+*~]+?)\s*"
_WHOLE_NAME = r"`[^`]+`|[^`/:|()+*~\s][^`/:|()+*~]*"  # which takes no time to backtrack over its spaces


class Factor(NamedTuple):
    """A grouping factor. Rows share its effects if they agree in all its columns."""

    columns: tuple[str, ...]
    terms: str
    are_correlated: bool = True  # False for the double bar of (1 + x || g)

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def __str__(self) -> str:
        quoted = (name if name.isidentifier() else f"`{name}`" for name in self.columns)
        return f"({self.terms} {'|' if self.are_correlated else '||'} {':'.join(quoted)})"


def split_bars(text: str) -> tuple[str, list[Factor]]:
    """A right-hand side without its bars, and the factors that they stand for."""
    rest, factors, depth = "", [], 0
    inner, bars = "", list[int]()
    for token in _TOKEN.findall(text):
        depth += token == "("
        if depth == 0 and token == "|":
            raise ValueError(f"in '{text}', put each '|' in brackets, as in (1 + time | subject)")
        if depth == 0:
            rest += token
            continue
        bars += [len(inner)] if token == "|" and depth == 1 else []
        inner += token
        depth -= token == ")"
        if depth == 0:
            if bars and not re.search(r"[\w.]\s*$", rest):  # otherwise the brackets are a function's
                if rest.strip() and not rest.strip().endswith("+"):
                    raise ValueError(f"in '{text}', {inner} can only be added to the other terms")
                factors += _factors_of(inner, bars)
                rest = rest.strip().removesuffix("+")
            else:
                rest += inner
            inner, bars = "", []
    return (rest + inner).strip().removeprefix("+").strip(), factors


def split_outside_brackets(text: str, separator: str) -> list[str]:
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "([") - (token in ")]")
        if token == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


def _factors_of(term: str, bars: list[int]) -> list[Factor]:
    if bars[1:] not in ([], [bars[0] + 1]):
        raise ValueError(f"{term} has more than one '|'; for uncorrelated effects, write (1 | g) + (0 + x | g)")
    terms, grouping = term[1 : bars[0]].strip(), term[bars[-1] + 1 : -1]
    if not terms or not re.fullmatch(r"(\s*N\s*[/:])*\s*N\s*", re.sub(_WHOLE_NAME, "N", grouping)):
        raise ValueError(f"{term} should be terms, '|', and columns joined by '/' or ':', as in (1 | school/class)")
    columns, factors = list[str](), []
    for name, joint in re.findall(f"{_NAME}([/:]|$)", grouping):
        columns.append(name.strip("`"))
        if joint != ":":
            factors.append(Factor(tuple(columns), terms, len(bars) == 1))
    if len({name.casefold() for name in columns}) < len(columns):
        raise ValueError(f"{term} names a column twice")
    return factors

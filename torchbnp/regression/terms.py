"""The terms of a predictor. Each reads one column, which the caller has put on a standard scale or numbered from 0."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torchbnp.data.structures.columns import Floats

Columns = Mapping[str, NDArray[Any]]

SPLINE_DEGREE = 3
FEWEST_ELIMINATED = 20  # groups of an outer factor; fewer would leave most of a GPU's lanes idle


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """sd: of the effects, or if the term `learns_scale`, of the half-normal prior on their scale.
    by: a column that multiplies the term, as in a slope for each group.
    is_eliminated: see `eliminated`.
    """

    name: str
    column: str | None
    size: int
    sd: float
    by: str | None = None
    learns_scale: bool = True
    is_eliminated: bool = False

    @property
    def multipliers(self) -> tuple[str | None, ...]:
        """The columns that multiply the term, with None for a constant. Each has its own effects."""
        return (self.by,)

    @property
    def width(self) -> int:
        return len(self.multipliers)

    @property
    def effects(self) -> int:
        """How many there are. Those of one group stand together."""
        return self.size * self.width

    @abstractmethod
    def basis(self, values: NDArray[Any]) -> sparse.csr_array:
        """What turns the effects into the term at these values of its column: (value, effect)."""


@dataclass(frozen=True, kw_only=True)
class Coefficient(Term):
    """A slope, or with no column, the intercept."""

    column: str | None = None
    size: int = 1
    learns_scale: bool = False

    def basis(self, values: NDArray[Any]) -> sparse.csr_array:
        return sparse.csr_array((values if self.column else np.ones(len(values)))[:, None])


@dataclass(frozen=True, kw_only=True, eq=False)
class Coefficients(Term):
    """Several at once. The column numbers the distinct `rows` of their design matrix."""

    rows: Floats
    learns_scale: bool = False

    def basis(self, values: NDArray[Any]) -> sparse.csr_array:
        return sparse.csr_array(self.rows[values.astype(int)])


@dataclass(frozen=True, kw_only=True)
class Smooth(Term):
    """What a penalised cubic spline on [low, high] adds to a straight line. Beyond its ends it goes on straight.

    The scale is the sd of the second differences of the B-splines' coefficients, of which there are `size`.
    levels: taken off the basis functions, so that the term may average zero over some rows.
    """

    low: float
    high: float
    size: int = 8
    levels: tuple[float, ...] = (0.0,)

    def basis(self, values: NDArray[Any]) -> sparse.csr_array:
        inside = np.clip(values, self.low, self.high)
        beyond = (values - inside)[:, None] * self._spline(inside, nu=1)
        return sparse.csr_array(self._spline(inside) + beyond - np.array(self.levels))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import BSpline

        splines = self.size + 2
        spacing = (self.high - self.low) / (splines - SPLINE_DEGREE)
        knots = self.low + spacing * np.arange(-SPLINE_DEGREE, splines + 1)
        second_differences = np.diff(np.eye(splines), 2, axis=0)
        return BSpline(knots, np.linalg.pinv(second_differences), SPLINE_DEGREE)


@dataclass(frozen=True, kw_only=True)
class _Indexed(Term):
    def basis(self, values: NDArray[Any]) -> sparse.csr_array:
        places = np.arange(len(values)), values.astype(int)
        return sparse.csr_array((np.ones(len(values)), places), shape=(len(values), self.size))


@dataclass(frozen=True, kw_only=True)
class Autoregressive(_Indexed):
    """A stationary AR(1) series over `size` periods. The scale is its sd, and its persistence is learnt."""


@dataclass(frozen=True, kw_only=True)
class Group(_Indexed):
    """An effect for each of `size` groups: normal, or if it `is_mixture`, a Dirichlet process mixture of normals.

    slopes: columns whose slopes also vary between the groups. A group's effects are then correlated.
    carriers: for each of a mixture's `multipliers`, the combination of the first fixed effects that equals it.
    """

    is_mixture: bool = False
    slopes: tuple[str, ...] = ()
    carriers: tuple[tuple[float, ...], ...] | None = None

    @property
    def multipliers(self) -> tuple[str | None, ...]:
        return self.by, *self.slopes


def pooled(columns: Columns, first: str | None) -> tuple[dict[str, Floats], NDArray[np.int64]]:
    """The distinct rows of the columns, sorted by the `first` of them, and the place of each row among those."""
    names = sorted(columns, key=lambda name: name != first)
    distinct, place = np.unique(np.column_stack([columns[name] for name in names]), axis=0, return_inverse=True)
    return dict(zip(names, distinct.T, strict=True)), place.ravel()


def eliminated(terms: list[Term]) -> list[Term]:
    """The terms whose effects cost the sampler a time in proportion to their number, and not to its cube.

    They are one series, or groups of which each lies within the next. Unless some are marked, it is the largest group.
    """
    marked = [term for term in terms if term.is_eliminated]
    groups: list[Term] = [term for term in terms if isinstance(term, Group) and not term.by]
    return marked or sorted(groups, key=lambda term: -term.size)[:1]


def in_order(terms: list[Term]) -> list[Term]:
    """As the effects stand in a state: with the `eliminated` terms last."""
    last = eliminated(terms)
    return sorted(terms, key=lambda term: any(term is each for each in last))


def nested_within(terms: list[Term], columns: Columns) -> list[Term]:
    """The largest series or group of these, and then groups that hold it, all marked as `eliminated`."""
    indexed = sorted((term for term in terms if isinstance(term, _Indexed)), key=lambda term: -term.size)
    chain = indexed[:1]
    for term in indexed[1:]:
        if isinstance(term, Group) and isinstance(chain[-1], Group):
            inner = columns[str(chain[-1].column)]
            pairs = np.unique(inner * term.size + columns[str(term.column)])
            is_worthwhile = term.size >= min(chain[-1].size, FEWEST_ELIMINATED)
            if is_worthwhile and len(pairs) == len(np.unique(inner)):
                chain.append(term)
    return [replace(term, is_eliminated=True) for term in chain]

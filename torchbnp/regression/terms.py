"""The terms of a predictor. Each reads one column, which the caller has put on a standard scale or numbered from 0."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torchbnp.data.structures.columns import Floats

Columns = Mapping[str, NDArray[Any]]

SPLINE_DEGREE = 3


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """sd: of the effects, or if the term `learns_scale`, of the half-normal prior on their scale.
    by: a column that multiplies the term, as in a slope for each group.
    """

    name: str
    column: str | None
    size: int
    sd: float
    by: str | None = None
    learns_scale: bool = True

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


@dataclass(frozen=True, kw_only=True)
class Smooth(Term):
    """What a penalised cubic spline on [low, high] adds to a straight line. Beyond its ends it goes on straight.

    The scale is the sd of the second differences of the B-splines' coefficients, of which there are `size`.
    """

    low: float
    high: float
    size: int = 8

    def basis(self, values: NDArray[Any]) -> sparse.csr_array:
        inside = np.clip(values, self.low, self.high)
        return sparse.csr_array(self._spline(inside) + (values - inside)[:, None] * self._spline(inside, nu=1))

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
    """An effect for each of `size` groups: normal, or if it `is_mixture`, a Dirichlet process mixture of normals."""

    is_mixture: bool = False


def pooled(columns: Columns, first: str | None) -> tuple[dict[str, Floats], NDArray[np.int64]]:
    """The distinct rows of the columns, sorted by the `first` of them, and the place of each row among those."""
    names = sorted(columns, key=lambda name: name != first)
    distinct, place = np.unique(np.column_stack([columns[name] for name in names]), axis=0, return_inverse=True)
    return dict(zip(names, distinct.T, strict=True)), place.ravel()


def largest_group(terms: list[Term]) -> Group | None:
    """The term that the sampler eliminates: each row has one of its effects, so their block is diagonal."""
    groups = [term for term in terms if isinstance(term, Group) and not term.by]
    return max(groups, key=lambda term: term.size, default=None)


def in_order(terms: list[Term]) -> list[Term]:
    """As the effects stand in a state: with the largest group last."""
    last = largest_group(terms)
    return sorted(terms, key=lambda term: term is last)

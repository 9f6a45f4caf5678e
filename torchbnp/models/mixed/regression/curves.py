"""The formula's smooths and series, bound to the data. Loads no PyTorch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import is_factor
from torchbnp.data.structures.formulas import expression_of
from torchbnp.models.mixed.regression.formula import FEWEST_KNOTS, SmoothText
from torchbnp.models.mixed.regression.values import Values
from torchbnp.regression.terms import Smooth

KNOTS = 20
MOST_LEVELS, MOST_PERIODS = 30, 5000
UNEVEN = 0.12  # of a step, by which a gap may miss a whole number of them, as months of 28 and 31 days do


@dataclass(frozen=True)
class Curve:
    """One penalised spline, which averages zero over its rows. Its straight part is a fixed effect.

    by, level: it is multiplied by this number, or holds only at this level of a factor.
    """

    term: Smooth
    along: Values
    centre: float  # of the covariate in its own rows
    spread: float
    by: str | None
    level: str | None
    unit: float = 1.0  # of a number `by`

    @classmethod
    def all_of(cls, text: SmoothText, frame: pd.DataFrame, sd: float) -> Iterator["Curve"]:
        name = f"s({text.expression})"
        along = Values(text.expression, f"the covariate of {name}")
        values = along.of(frame)
        if text.by and _is_by_level(by := _by_values(text.by, frame)):
            if len(levels := by.drop_duplicates().sort_values()) > MOST_LEVELS:
                raise InputError(f"{text.by} has {len(levels):,} levels, and s(by=) takes at most {MOST_LEVELS}")
            for level in levels:
                own = values[(by == level).to_numpy()]
                yield cls._of(f"{name}:{text.by}[{level}]", text, along, values, own, sd, level)
        elif text.by:
            curve = cls._of(f"{name}:{text.by}", text, along, values, values, sd, None)
            yield replace(curve, unit=float(np.sqrt(np.mean(np.square(by)))))
        else:
            yield cls._of(name, text, along, values, values, sd, None)

    @classmethod
    def _of(
        cls, name: str, text: SmoothText, along: Values, every: Floats, own: Floats, sd: float, level: Any
    ) -> "Curve":
        if (distinct := len(np.unique(own))) < FEWEST_KNOTS:
            raise InputError(
                f"{name} needs at least {FEWEST_KNOTS} distinct values, and {text.expression} has {distinct}; write "
                f"C({text.expression}) for a mean at each, or {text.expression} for a line"
            )
        size = (text.knots or min(KNOTS, len(np.unique(every)))) - 2
        by = f"{name} by" if text.by else None
        term = Smooth(
            name=name, column=f"along {text.expression}", by=by, low=every.min(), high=every.max(), size=size, sd=sd
        )
        term = replace(term, levels=tuple(term.basis(own).mean(0)))
        return cls(term, along, float(own.mean()), float(own.std()), text.by, level)

    def columns(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """As its term reads them."""
        columns = {str(self.term.column): self.along.of(frame)}
        return columns | ({self.term.by: self._factor(frame)} if self.term.by else {})

    def line(self, frame: pd.DataFrame) -> Floats:
        """Its straight part, as a standard term."""
        return self._factor(frame) * (self.along.of(frame) - self.centre) / (2 * self.spread)

    def basis(self, frame: pd.DataFrame) -> Floats:
        """(row, effect)."""
        return self._factor(frame)[:, None] * self.term.basis(self.along.of(frame)).toarray()

    def _factor(self, frame: pd.DataFrame) -> Floats:
        if not self.by:
            return np.ones(len(frame))
        by = _by_values(self.by, frame)
        return by.to_numpy(float) / self.unit if self.level is None else (by == self.level).to_numpy(float)


def _by_values(text: str, frame: pd.DataFrame) -> pd.Series:
    """C() makes a factor of numbers."""
    found = expression_of(text).evaluate(frame, {})
    values = pd.Series(getattr(found, "__wrapped__", found))
    return values.astype("category") if text.startswith("C(") else values


def _is_by_level(by: pd.Series) -> bool:
    return is_factor(by) or by.nunique() == 2


@dataclass(frozen=True)
class Series:
    """Evenly spaced periods, some of which may have no rows. A factor's levels are successive periods."""

    column: str
    times: Floats  # those that occur, or a factor's codes
    periods: NDArray[np.int64]  # of each
    labels: list[Any]

    @classmethod
    def of(cls, column: str, frame: pd.DataFrame) -> "Series":
        times = np.unique(_numbers(frame[column]))
        if len(times) < 3:
            raise InputError(f"ar({column}) needs at least 3 periods, and the data have {len(times)}")
        steps = np.diff(times) / np.median(np.diff(times)[np.diff(times) < (1 + UNEVEN) * np.diff(times).min()])
        if (uneven := np.abs(steps - steps.round()) > np.minimum(UNEVEN * steps, 0.4)).any():
            gap = times[uneven.argmax() :][:2]
            raise InputError(
                f"ar({column}) needs evenly spaced times, and the gap from {gap[0]:g} to {gap[1]:g} is no whole number "
                f"of the shortest, {np.diff(times).min():g}; number the periods, or write s({column})"
            )
        periods = np.r_[0, steps.round().cumsum()].astype(np.int64)
        if periods[-1] >= MOST_PERIODS:
            raise InputError(
                f"ar({column}) has {periods[-1] + 1:,} periods, and the limit is {MOST_PERIODS:,}; group them"
            )
        every = np.interp(np.arange(periods[-1] + 1), periods, times)
        labels = frame[column].cat.categories[every.round().astype(int)] if is_factor(frame[column]) else every
        return cls(column, times, periods, list(labels))

    @property
    def size(self) -> int:
        return len(self.labels)

    def period_of(self, frame: pd.DataFrame) -> NDArray[np.int64]:
        """The nearest, which may lie before the first or after the last."""
        times = _numbers(frame[self.column])
        inside = times.clip(self.times[0], self.times[-1])
        beyond = (times - inside) * self.periods[-1] / (self.times[-1] - self.times[0])
        periods = (np.interp(inside, self.times, self.periods) + beyond).round()
        if np.abs(beyond).max() > MOST_PERIODS:
            raise InputError(f"column '{self.column}' goes more than {MOST_PERIODS:,} periods beyond the data")
        return periods.astype(np.int64)


def _numbers(column: pd.Series) -> Floats:
    return (column.cat.codes if is_factor(column) else column).to_numpy(float)

"""What a model makes of its data before any tensor. It loads no PyTorch, so that `check` answers quickly."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.records import Records
from torchbnp.inference.settings import Adaptive
from torchbnp.modelling.source import Source


class Footprint(NamedTuple):
    """Roughly how many doubles one chain holds, and keeps of each draw."""

    state: float
    draw: float


class Intake(ABC):
    """The part of a `Problem` that reads and checks. Making one raises an InputError if the data rule the model out."""

    data_type: ClassVar[type[Any]] = Records

    def __init__(self, model: Any, data: Any, source: Source, whole: Any = None) -> None:
        self.model = model
        self.data = data
        self.source = source
        self.whole = data if whole is None else whole

    @classmethod
    def from_table(cls, model: Any, table: Table) -> Self:
        data, warnings = cls.read(model, table)
        return cls(model, data, Source.of(table, data.response.position, warnings))

    @classmethod
    @abstractmethod
    def read(cls, model: Any, table: Table) -> tuple[Any, list[str]]:
        """The model's data, and any warnings about them. Raises an InputError that names what is wrong."""

    @property
    def records(self) -> Records:
        """The columns whose distribution the model describes."""
        return self.data.response

    def scored_values(self) -> pd.DataFrame:
        """What the pointwise likelihood is of, indexed by its units. Fits are comparable if these are equal."""
        return self.records.scored()

    def holdout_strata(self) -> list[NDArray[np.int64]]:
        """The sets of rows from each of which a share is held out."""
        return [np.arange(len(self.data))]

    def held_rows(self, fraction: float, rng: np.random.Generator) -> NDArray[np.bool_]:
        held = np.zeros(len(self.data), bool)
        for stratum in self.holdout_strata():
            held[rng.choice(stratum, round(fraction * len(stratum)), replace=False)] = True
        return held

    def keeping(self, rows: NDArray[np.bool_]) -> Self:
        """The problem of some of its rows, on the scales of them all."""
        return type(self)(self.model, self.data.select(rows), self.source.using(self.records.position[rows]), self.data)

    def hold_out(self, fraction: float, seed: int) -> tuple[Self, Any]:
        """The problem without a random share of its rows, and those rows."""
        held = self.held_rows(fraction, np.random.default_rng(seed))
        if not held.any() or held.all():
            raise InputError(
                f"holdout.fraction {fraction} takes {held.sum()} of {len(held)} rows; change it, or set holdout to null"
            )
        return self.keeping(~held), self.data.select(held)

    def footprint(self, adaptive: Adaptive | None) -> Footprint | None:
        """None if only the kernel can tell. Otherwise this raises every InputError that making the kernel would."""
        return None


def of_normals(rows: int, columns: int, components: float) -> Footprint:
    """For a mixture whose state has the rows' values and labels."""
    atom = 1 + columns + columns**2
    return Footprint(rows * (columns + 1) + (2 * components + 2) * atom, (components + 2) * atom)


def require_same_observations(problems: Mapping[str, Intake]) -> None:
    (first, expected), *others = ((name, problem.scored_values()) for name, problem in problems.items())
    for name, values in others:
        ours, theirs = (f"{', '.join(sorted(each))} by {each.index.name}" for each in (expected, values))
        if ours.casefold() != theirs.casefold():
            raise InputError(f"cannot compare: {first} predicts {ours}, and {name} predicts {theirs}")
        if len(values) != len(expected):
            raise InputError(f"cannot compare: {first} has {len(expected):,} observations, and {name} {len(values):,}")
        if not _in_order(values).equals(_in_order(expected)):
            raise InputError(f"cannot compare: {first} and {name} were fitted to different values")


def _in_order(values: pd.DataFrame) -> pd.DataFrame:
    return values.rename(columns=str.casefold).sort_index(axis=1).sort_index(kind="stable")

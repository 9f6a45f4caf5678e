"""One number for each row, from arithmetic on its columns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import is_factor
from torchbnp.data.structures.expressions import State
from torchbnp.data.structures.formulas import expression_of


@dataclass(frozen=True)
class Values:
    """The first rows that it is given settle any function such as scale()."""

    text: str
    role: str  # as a message names it
    state: State = field(default_factory=dict)

    def of(self, frame: pd.DataFrame) -> Floats:
        """NaN wherever a column is missing."""
        expression = expression_of(self.text)
        is_known = frame[expression.columns].notna().all(axis=1).to_numpy()
        values = np.full(len(frame), np.nan)
        try:
            with np.errstate(all="ignore"):
                found = expression.evaluate(frame[is_known], self.state)
                if isinstance(found, pd.Series) and is_factor(found):
                    raise InputError("it should be a number, and it is a factor")
                values[is_known] = np.asarray(found, float).squeeze()
        except Exception as error:  # the functions raise whatever NumPy and pandas do
            raise InputError(f"cannot evaluate {self.role}: {next(iter(str(error).splitlines()), '')}") from None
        if len(bad := np.flatnonzero(is_known & ~np.isfinite(values))):
            given = ", ".join(f"{name} is {frame[name].iloc[bad[0]]}" for name in dict.fromkeys(expression.columns))
            raise InputError(f"{self.role} is not a finite number in {len(bad):,} row(s), such as where {given}")
        return values

"""Design matrices from formulas, on a standard scale."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.data.columns import Floats
from torchbnp.data.covariates import is_factor
from torchbnp.data.formulas import CONTEXT, columns_in, parse_formula
from torchbnp.errors import InputError

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Design:
    """Terms of zeros and ones stay as they are. Others are centred, given an intercept, and scaled to an sd of ½."""

    formula: str
    columns: list[str]
    terms: list[str]
    centre: Floats
    scale: Floats
    spec: Any  # formulaic's record of the levels and knots

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame) -> "Design":
        parsed, columns = parse_formula(formula)
        for name in columns:
            if frame[name].nunique() < 2:
                raise InputError(f"column '{name}' is {frame[name].iloc[0]} in every row; leave it out of '{formula}'")
        matrix = _evaluate(parsed, formula, frame[columns])
        values, terms = matrix.to_numpy(float), list(matrix.columns)
        if not terms:
            raise InputError(f"the formula '{formula}' has no terms")
        plain = np.isin(values, (0, 1)).all(0)
        centre = np.where(plain | (INTERCEPT not in terms), 0, values.mean(0))
        spread = 2 * np.sqrt(np.square(values - centre).mean(0))
        design = cls(formula, columns, terms, centre, np.where(plain | (spread == 0), 1, spread), matrix.model_spec)
        design.require_full_rank((values - design.centre) / design.scale)
        return design

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """(row, term)."""
        return (_evaluate(self.spec, self.formula, frame[self.columns]).to_numpy(float) - self.centre) / self.scale

    @property
    def to_user(self) -> Floats:
        """The matrix that takes coefficients of the standard terms to those of the user's."""
        return np.diag(1 / self.scale) - np.outer(self.intercept, self.centre / self.scale)

    @property
    def intercept(self) -> Floats:
        """1 for that term, and 0 for the others."""
        return (np.array(self.terms) == INTERCEPT).astype(float)

    def is_discrete(self, name: str, column: pd.Series) -> bool:
        """Whether a column enters by its levels."""
        factors = [factor.expr for factor in self.spec.factor_contrasts if factor.eval_method.value == "python"]
        return is_factor(column) or column.nunique() == 2 or any(name in columns_in(each) for each in factors)

    def require_full_rank(self, matrix: Floats, where: str = "") -> None:
        if len(matrix) < len(self.terms):
            raise InputError(
                f"'{self.formula}' has {len(self.terms)} terms, but there are only {len(matrix)} rows{where}"
            )
        _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
        if singular[-1] <= 1e-9 * singular[0]:
            names = [f"'{term}'" for term, weight in zip(self.terms, directions[-1], strict=True) if abs(weight) > 1e-6]
            problem = f"{' and '.join(names)} are collinear" if len(names) > 1 else f"{names[0]} never varies"
            raise InputError(f"in the formula '{self.formula}'{where}, {problem}; leave one term out")


def _evaluate(formula: Any, text: str, frame: pd.DataFrame) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("error", "Data has categories outside")
            matrix = formula.get_model_matrix(frame, context=CONTEXT, na_action="raise")
    except Exception as error:  # the transforms raise whatever NumPy and pandas do
        raise InputError(f"cannot evaluate the formula '{text}': {str(error).splitlines()[0]}") from None
    for term in matrix.columns[~np.isfinite(matrix.to_numpy(float)).all(0)]:
        raise InputError(f"in the formula '{text}', the term '{term}' is not finite in every row")
    return matrix

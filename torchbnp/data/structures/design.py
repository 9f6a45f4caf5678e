"""Design matrices from formulas, on a standard scale."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.covariates import is_factor
from torchbnp.data.structures.expressions import CENTRED_SPLINES, State
from torchbnp.data.structures.formulas import Terms, parse_formula
from torchbnp.data.structures.orthogonal import Rank, rotation

INTERCEPT = "Intercept"
MOST_TERMS, MOST_CELLS = 5000, 200_000_000


@dataclass(frozen=True)
class Design:
    """Terms of zeros and ones stay as they are. Others are centred, given an intercept, and scaled to an sd of ½.

    An `orthogonal` design depends on no covariate's zero or unit: a term of two values becomes 0 and 1, and products
    and powers lose what their lower terms explain. Nor does it depend on a factor's reference level.
    """

    formula: str
    columns: list[str]
    terms: list[str]
    centre: Floats
    scale: Floats
    parsed: Terms
    state: State
    spec: Any  # formulaic's record of the levels and the order of the terms
    rotation: Floats | None = None  # which follows the centring and scaling

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame, orthogonal: bool = False) -> "Design":
        parsed, columns = parse_formula(formula)
        for name in columns:
            if frame[name].nunique() < 2:
                raise InputError(f"column '{name}' is {frame[name].iloc[0]} in every row; leave it out of '{formula}'")
        try:
            return cls._learnt(formula, parsed, frame[columns], {}, orthogonal)
        except InputError:
            if not any(each.has_cubic_spline for each in parsed.expressions.values()):
                raise
            return cls._learnt(formula, parsed, frame[columns], {CENTRED_SPLINES: {}}, orthogonal)

    @classmethod
    def _learnt(cls, formula: str, parsed: Terms, frame: pd.DataFrame, state: State, orthogonal: bool) -> "Design":
        matrix = _evaluate(formula, parsed, state, frame)
        values, terms = matrix.to_numpy(float), list(matrix.columns)
        if not terms:
            raise InputError(f"the formula '{formula}' has no terms")
        plain = np.isin(values, (0, 1)).all(0)
        centre = np.where(plain | (INTERCEPT not in terms), 0, values.mean(0))
        spread = 2 * np.sqrt(np.square(values - centre).mean(0))
        scale = np.where(plain | (spread == 0), 1, spread)
        if orthogonal and INTERCEPT in terms:
            low, high = values.min(0), values.max(0)
            has_two = ((values == low) | (values == high)).all(0) & (low < high)
            centre, scale = np.where(has_two, low, centre), np.where(has_two, high - low, scale)
        design = cls(formula, list(frame), terms, centre, scale, parsed, state, matrix.model_spec)
        design.require_full_rank(standard := (values - centre) / scale)
        return replace(design, rotation=rotation(standard, design._ranks())) if orthogonal else design

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """(row, term)."""
        values = np.ones((len(frame), 1))  # formulaic takes milliseconds even for this, the commonest random term
        if self.terms != [INTERCEPT]:
            values = _evaluate(self.formula, self.parsed, self.state, frame[self.columns], self.spec).to_numpy(float)
        standard = (values - self.centre) / self.scale
        return standard if self.rotation is None else standard @ self.rotation

    @property
    def to_user(self) -> Floats:
        """The matrix that takes coefficients of the standard terms to those of the user's."""
        unscaling = np.diag(1 / self.scale) - np.outer(self.intercept, self.centre / self.scale)
        return unscaling if self.rotation is None else unscaling @ self.rotation

    def slopes(self) -> tuple[Floats, list[str]]:
        """The rows of `to_user` for all terms but the intercept, and their names."""
        return self.to_user[self.intercept == 0], [term for term in self.terms if term != INTERCEPT]

    def _ranks(self) -> list[Rank]:
        by_levels, ranks = {factor.expr for factor in self.spec.factor_contrasts}, dict[int, Rank]()
        for term, places in self.spec.term_indices.items():
            names = [factor.expr for factor in term.factors if factor.eval_method.value != "literal"]
            parts = [self.parsed.expressions.get(name) for name in names]
            columns = [
                column for name, part in zip(names, parts, strict=True) for column in (part.columns if part else [name])
            ]
            degree = sum(part.degree if part else 1 for part in parts)
            is_numeric, has_levels = not by_levels.issuperset(names), not by_levels.isdisjoint(names)
            ranks |= dict.fromkeys(places, Rank(frozenset(columns), degree, is_numeric, has_levels))
        return [ranks[place] for place in range(len(self.terms))]

    @property
    def intercept(self) -> Floats:
        """1 for that term, and 0 for the others."""
        return (np.array(self.terms) == INTERCEPT).astype(float)

    def is_discrete(self, name: str, column: pd.Series) -> bool:
        """Whether a column enters by its levels."""
        factors = filter(None, (self.parsed.expressions.get(factor.expr) for factor in self.spec.factor_contrasts))
        return is_factor(column) or column.nunique() == 2 or any(name in each.columns for each in factors)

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


def _evaluate(text: str, parsed: Terms, state: State, frame: pd.DataFrame, spec: Any = None) -> Any:
    """Given the `spec` of an earlier matrix, with that one's columns."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("error", "Data has categories outside")
            values = {name: expression.evaluate(frame, state) for name, expression in parsed.expressions.items()}
            if spec is None:
                _require_narrow(parsed, dict(frame.items()) | values, len(frame))
            matrix = (spec or parsed.formula).get_model_matrix(frame, context=values, na_action="raise")
    except Exception as error:  # the transforms raise whatever NumPy and pandas do
        cause = next(iter(str(error).splitlines()), type(error).__name__)
        raise InputError(f"cannot evaluate the formula '{text}': {cause}") from None
    for term in matrix.columns[~np.isfinite(matrix.to_numpy(float)).all(0)]:
        raise InputError(f"in the formula '{text}', the term '{term}' is not finite in every row")
    return matrix


def _require_narrow(parsed: Terms, values: dict[str, Any], rows: int) -> None:
    """Before the matrix is made. Factors count with all their levels."""
    widths = {name: _width(each) for name, each in values.items()}
    total = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in parsed.formula)
    if total > MOST_TERMS or total * rows > MOST_CELLS:
        raise InputError(
            f"it makes about {total:,} terms of {rows:,} rows, and the limits are {MOST_TERMS:,} terms and "
            f"{MOST_CELLS:,} cells"
        )


def _width(values: Any) -> int:
    plain = getattr(values, "__wrapped__", values)
    if isinstance(plain, dict):
        return len(plain)
    if np.ndim(plain) > 1:
        return int(np.shape(plain)[1])
    column, described = pd.Series(plain), getattr(values, "__formulaic_metadata__", None)
    if pd.api.types.is_numeric_dtype(column) and not (described and described.kind.value == "categorical"):
        return 1
    return int(column.nunique())

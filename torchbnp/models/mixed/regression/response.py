"""The left-hand side of a formula, and reading it. Loads no PyTorch."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import AnyColumnType, ColumnType
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.covariates import read_covariates
from torchbnp.data.structures.formulas import expression_columns
from torchbnp.data.structures.records import as_exact
from torchbnp.data.structures.regression import RegressionData, read_declared
from torchbnp.models.mixed.regression.formula import call_of, plain_name
from torchbnp.models.mixed.regression.values import Values

TRIALS, CENSORED = "| trials", "| censored"  # columns that follow from the others
BASES = {"log": np.e, "log1p": np.e, "log2": 2.0, "log10": 10.0}

_SHIFTED = re.compile(r"(.*?)(?:\+\s*(\d+\.?\d*(?:e-?\d+)?|\.\d+))?", re.DOTALL)


@dataclass(frozen=True)
class Response:
    """text: a column, or arithmetic on columns. Results are in its units.
    function, shift: the model is of function(text + shift), which is a logarithm or sqrt.
    failures: beside the successes, for cbind().
    event: 1 where a time is exact and 0 where it is censored, for Surv().
    """

    text: str
    function: str | None = None
    shift: float = 0.0
    failures: str | None = None
    event: str | None = None

    @classmethod
    def of(cls, text: str) -> "Response":
        name, arguments = call_of(text)
        name = name and name.removeprefix("np.")
        if name in ("cbind", "Surv"):
            if len(arguments) != 2:
                wanted = "cbind(successes, failures)" if name == "cbind" else "Surv(time, event)"
                raise InputError(f"the response {text} should have two parts, as in {wanted}")
            first, second = arguments
            return cls(first, failures=second) if name == "cbind" else cls(first, "log", event=second)
        if name in (*BASES, "sqrt") and len(arguments) == 1 and (found := _SHIFTED.fullmatch(arguments[0])):
            return cls(found[1].strip(), name, float(found[2] or 0) + (name == "log1p"))
        return cls(text if name or re.search(r"[-+*/^<>=]", text) else f"`{text.strip('`')}`")

    @property
    def name(self) -> str:
        return plain_name(self.text) or self.text

    @property
    def columns(self) -> list[str]:
        texts = filter(None, (self.text, self.failures, self.event))
        return list(dict.fromkeys(name for text in texts for name in expression_columns(text)))

    def transformed(self, values: Floats) -> Floats:
        """A value below all possible ones becomes −∞."""
        if not self.function:
            return values
        with np.errstate(all="ignore"):
            shifted = values + self.shift
            found = np.sqrt(shifted) if self.function == "sqrt" else np.log(shifted) / np.log(BASES[self.function])
        return np.where(shifted < 0, -np.inf, found)

    def trials_in(self, table: Table) -> Floats:
        """Of new rows: NaN if they depend on a column that the table lacks."""
        if not self.failures:
            return np.ones(len(table.frame))
        given = read_covariates(table, [name for name in self.columns if table.has(name)])
        tried = [given.assign(**{name: guess for name in self.columns if name not in given}) for guess in (0.0, 1.0)]
        one, other = (Values(f"({self.text}) + ({self.failures})", "cbind()").of(each) for each in tried)
        return np.where((one == other) & (one >= 0) & (one % 1 == 0), one, np.nan)


def read_response(model: Any, table: Table, frame: pd.DataFrame) -> tuple[RegressionData, list[str]]:
    """frame: the covariates of the table's rows."""
    response = Response.of(model._parsed.response)
    if response.failures and model.family != "binomial":
        raise InputError(f"a response of cbind() needs family: binomial, and not {model.family}")
    if response.function and model.family != "gaussian":
        raise InputError(
            f"the {model.family} family has its own link, so its response cannot be {model._parsed.response}"
        )
    table.require_columns(response.columns)
    if not plain_name(response.text):
        table = _with_column(table, response.name, _evaluated(table, response.text))
    declared = _declared(model, response)
    if response.failures:
        frame = frame.assign(**{TRIALS: _trials(table, response)})
    if response.event:
        flags = _censored(table, response.event)
        table, frame = _with_column(table, CENSORED, flags), frame.assign(**{response.event: flags})
    if model.family == "binomial" and not response.failures:
        _require_two_values(table, response.name, declared)
    data, warnings = read_declared(table, response.name, declared, frame)
    data = replace(
        data, frame=data.frame[[name for name in data.frame if name != response.event or name in model._covariates()]]
    )
    records, (column,) = data.response, data.response.columns
    if column.is_ordinal:
        return replace(data, response=replace(records, columns=(replace(column, centre=0.0, scale=1.0),))), warnings
    if not column.is_numeric:
        return data, []
    is_possible = np.isfinite(response.transformed(records.recorded[:, 0]))
    table.select(np.isin(table.position, records.position)).require(
        response.name, is_possible, f"cannot go into {model._parsed.response}"
    )
    # Ties are taken as rounding only if the user says so.
    _, warnings = as_exact(records, warnings, model.errors.kind == "dirichlet" and not declared.resolution)
    return replace(data, response=replace(records, columns=(Column(column.name, declared, 0.0, 1.0),))), warnings


def _declared(model: Any, response: Response) -> ColumnType:
    if response.failures or model.family in ("poisson", "negative_binomial"):
        return AnyColumnType(type="count")
    kind = {"gaussian": "continuous", "binomial": "binary"}.get(model.family, "ordinal")
    given = model.response_type.model_dump() if model.response_type else {}
    if response.event and given.get("right_censored") is not None:
        raise InputError("Surv() says which times are censored, so leave right_censored out of response_type")
    return ColumnType(**given | {"type": kind} | ({"right_censored": CENSORED} if response.event else {}))


def _evaluated(table: Table, text: str) -> Floats:
    return Values(text, f"the response's {text}").of(read_covariates(table, expression_columns(text)))


def _with_column(table: Table, name: str, values: Floats) -> Table:
    return table.with_frame(table.frame.assign(**{name: values}))


def _trials(table: Table, response: Response) -> Floats:
    failures = _evaluated(table, str(response.failures))
    name = plain_name(str(response.failures)) or str(response.failures)
    shown = _with_column(table, name, failures)
    shown.require(name, ~(failures < 0), "failures is negative, so there are more successes than trials")
    shown.require(name, ~(failures % 1 > 0), "is not a whole number of failures")
    return table.numbers(response.name) + failures


def _censored(table: Table, event: str) -> Floats:
    """As in R, an event is 1 among zeros and ones, and 2 among ones and twos."""
    values = _evaluated(table, event)
    values = values - (np.nanmax(values) == 2)
    if set(np.unique(values[~np.isnan(values)])) - {0, 1}:
        raise InputError(f"in Surv(), {event} should be 1 for an event and 0 if censored; write {event} == 1 to choose")
    return 1 - values


def _require_two_values(table: Table, name: str, declared: ColumnType) -> None:
    cells = table.cells(name)
    if not declared.levels and (count := cells.nunique()) > 2 and pd.api.types.is_numeric_dtype(cells):
        raise InputError(
            f"{table.source}: column '{name}' has {count} distinct values, and a binomial response has two. For "
            "successes among trials, write cbind(successes, trials - successes); for levels, set family: ordinal"
        )

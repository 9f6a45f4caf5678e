"""The statistics that the predictive checks compare. Loads no PyTorch."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchbnp.base.errors import InputError
from torchbnp.data.reading.column_types import Code, code_key
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.data.structures.survey import Survey
from torchbnp.models.dynamic_ordinal.settings import Check, DynamicOrdinalSettings


@dataclass(frozen=True)
class Statistic:
    """A check in terms of column indices and recorded values."""

    name: str
    where: dict[int, tuple[float, float]]
    correlated: list[int]
    levels: int

    def selects(self, recorded: Floats) -> NDArray[np.bool_]:
        needed = self.correlated or [-1]
        selected = np.asarray(~np.isnan(recorded[..., needed]).any(-1))
        for index, (low, high) in self.where.items():
            selected &= (recorded[..., index] >= low) & (recorded[..., index] <= high)
        return selected

    def __call__(self, recorded: Floats) -> Floats:
        """From (..., row, column) to (..., level), or (..., 1) for a correlation. NaN if too few rows are selected."""
        selected = self.selects(recorded)[..., None]
        count = selected.sum(-2)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            if not self.correlated:
                return (selected & (recorded[..., -1:] == np.arange(self.levels))).sum(-2) / count
            values = np.where(selected, recorded[..., self.correlated], 0)
            centred = np.where(selected, values - (values.sum(-2) / count)[..., None, :], 0)
            correlation = centred.prod(-1).sum(-1) / np.sqrt(np.square(centred).sum(-2).prod(-1))
        return np.where(count > 2, correlation[..., None], np.nan)


def resolve_checks(model: DynamicOrdinalSettings, survey: Survey) -> list[Statistic]:
    statistics = []
    for check in _default_checks(survey) if model.checks is None else model.checks:
        columns = {name: survey.columns[survey.index_of(name)] for name in check.where}
        where = {
            survey.index_of(name): (_recorded(columns[name], low, -np.inf), _recorded(columns[name], high, np.inf))
            for name, (low, high) in check.where.items()
        }
        subject = (
            "correlation of {} and {}".format(*check.correlation) if check.correlation else f"{model.response} shares"
        )
        name = ", ".join([subject, *(_describe(name, *ends) for name, ends in check.where.items())])
        correlated = [survey.index_of(name) for name in check.correlation or ()]
        statistics.append(Statistic(name, where, correlated, len(survey.columns[-1].labels)))
    return statistics


def _default_checks(survey: Survey) -> list[Check]:
    """The paper's three, with its ages and length replaced by the data's medians."""
    *covariates, response = survey.columns
    medians = {
        column.name: float(np.nanquantile(survey.recorded[:, j], 0.5, method="lower"))
        for j, column in enumerate(covariates)
    }
    numeric = [column for column in covariates if not column.is_ordinal]
    ages = [column.name for column in numeric if column.is_age]
    checks = [Check(where={name: (medians[name], medians[name]) for name in ages[:1]})]
    if numeric:
        checks.append(
            Check(where={column.name: (medians[column.name] + column.is_age, None) for column in numeric[:2]})
        )
    if len(numeric) > 1:
        second = response.labels[1]
        checks.append(Check(correlation=(numeric[0].name, numeric[1].name), where={response.name: (second, second)}))
    return checks


def _recorded(column: Column, value: Code | None, default: float) -> float:
    if value is None:
        return default
    key, labels = code_key(value), [code_key(label) for label in column.labels]
    if key in labels:
        return labels.index(key)
    if column.is_ordinal or isinstance(key, str):
        expected = f"one of its levels, {column.labels}" if column.is_ordinal else "a number"
        raise InputError(f"checks: {value!r} is no value of column '{column.name}'; expected {expected}")
    return key


def _describe(name: str, low: Code | None, high: Code | None) -> str:
    first, last = (f"{end:g}" if isinstance(end, float) else end for end in (low, high))
    if low is None or high is None:
        return f"{name} ≥ {first}" if high is None else f"{name} ≤ {last}"
    return f"{name} {first}" if low == high else f"{name} {first} to {last}"

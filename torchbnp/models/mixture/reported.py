"""Which curves a report holds of a mixture of normals. A fit is `Any` here, since it is the fit that calls this."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from torchbnp.modelling.table_making import NamedMakers, for_each
from torchbnp.models.mixture.atoms.normal import NormalAtoms
from torchbnp.models.mixture.atoms.product import ProductAtoms
from torchbnp.models.mixture.problem import MixtureProblem

NOT_BY_GROUP = ("cdf", "joint_density", "conditional_quantiles", "conditional_density")  # they would be too many


def curve_makers(fit: Any, atoms: NormalAtoms | ProductAtoms, interval: float) -> NamedMakers:
    def stacked(name: str, calls: Sequence[tuple[str, ...]]) -> pd.DataFrame:
        return pd.concat([getattr(fit, name)(*each, interval=interval) for each in calls], ignore_index=True)

    for name, calls in _calls(atoms.problem).items():
        if calls and not (atoms.problem.model.group and name in NOT_BY_GROUP):
            yield name, partial(stacked, name, calls)
    if isinstance(atoms, ProductAtoms):
        yield from _discrete_makers(fit, atoms, interval)


def _calls(problem: MixtureProblem) -> dict[str, Sequence[tuple[str, ...]]]:
    """Each of the fit's methods, with the arguments of each call."""
    columns = problem.records.columns
    response = problem.model.response or ""
    numeric = [column.name for column in columns if column.is_numeric]
    ordinal = [column.name for column in columns if column.is_ordinal]
    covariates = [name for name in numeric + ordinal if name != response]
    regressors = [(response, name) for name in covariates if name in numeric and response in numeric]
    return {
        "density": [(name,) for name in numeric],
        "cdf": [(name,) for name in numeric],
        "quantiles": [(name,) for name in numeric],
        "joint_density": [tuple(numeric[:2])] if len(numeric) > 1 else [],
        "level_shares": [(c.name,) for c in columns if c.labels and c.name != problem.model.group],
        "ordinal_probabilities": [(name,) for name in covariates if response in ordinal],
        **dict.fromkeys(("conditional_mean", "conditional_quantiles", "conditional_density"), regressors),
    }


def _discrete_makers(fit: Any, atoms: ProductAtoms, interval: float) -> NamedMakers:
    model = atoms.problem.model
    discrete = model._discrete
    if counts := [name for name in discrete if not atoms.problem.records.column(name).labels]:
        yield "count_probabilities", for_each(fit.density, counts, interval=interval)
    others = [name for name in model.columns if name != model.response]
    covariates = [name for name in others if name in discrete or model.response in discrete]
    if model.response and covariates:
        regression = partial(atoms.curves(interval, 1, False).regression, model.response)
        yield "regression", for_each(regression, covariates, values=None)

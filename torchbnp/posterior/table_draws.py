"""The draws behind a table of bands, for `draws=True`.

While a method runs, `band_table` notes the draws of each line that it summarises. The finished table's lines are then
found among those by their bands. So a method may sort, join and filter its tables freely, and a line that was changed
afterwards is refused, since its draws would not be those that it reports.
"""

import functools
import inspect
import re
from collections import defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.base.errors import InputError
from torchbnp.inference.diagnostics import nested

DOCUMENTED = "draws: return the draws behind the table, as an xarray DataArray, in its place."
_BAND = ["lower", "upper"]
_FURTHER = ["sd", "mean", "mcse", "rhat"]  # these tell apart lines with one band, as counts often have
_noted: ContextVar[list[tuple[pd.DataFrame, Tensor, Any]] | None] = ContextVar("noted", default=None)


class _Line(NamedTuple):
    figures: dict[Any, Any]
    draws: Tensor
    weights: Tensor | None


def note_draws(bands: pd.DataFrame, draws: Tensor, weights: Tensor | None) -> pd.DataFrame:
    """Returns the bands. draws: (chain, draw, line)."""
    if (noted := _noted.get()) is not None:
        noted.append((bands.filter([*_BAND, *_FURTHER]).copy(), draws, weights))
    return bands


def offer_draws(owner: type) -> None:
    """Give the argument to each public method of this class that takes an `interval` and returns a table."""
    for name, method in list(vars(owner).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            signature = inspect.signature(method)
            is_table = signature.return_annotation in (pd.DataFrame, "pd.DataFrame")
            if is_table and "interval" in signature.parameters and "draws" not in signature.parameters:
                setattr(owner, name, _with_draws(method, signature))


def _with_draws(method: Callable[..., pd.DataFrame], signature: inspect.Signature) -> Callable[..., Any]:
    @functools.wraps(method)
    def offering(*arguments: Any, draws: bool = False, **named: Any) -> pd.DataFrame | xr.DataArray:
        if not isinstance(draws, bool | np.bool_):
            raise InputError(f"draws should be True or False, got {draws!r}")
        with nested(getattr(arguments[0], "superchains", 0)):
            return with_draws(*arguments, **named) if draws else method(*arguments, **named)

    def with_draws(*arguments: Any, **named: Any) -> xr.DataArray:
        noted: list[tuple[pd.DataFrame, Tensor, Any]] = []
        token = _noted.set(noted)
        try:
            table = method(*arguments, **named)
        finally:
            _noted.reset(token)
        return _draws_of(table, noted, method.__name__)

    added = inspect.Parameter("draws", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=bool)
    parameters = sorted([*signature.parameters.values(), added], key=lambda each: each.kind)
    offering.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    offering.__doc__ = method.__doc__ and re.sub(r"\n( *)interval: .*", rf"\g<0>\n\1{DOCUMENTED}", method.__doc__)
    return offering


def _draws_of(table: pd.DataFrame, noted: list[tuple[pd.DataFrame, Tensor, Any]], name: str) -> xr.DataArray:
    by_band = defaultdict(list)
    for bands, draws, weights in noted:
        for place, figures in enumerate(bands.to_dict("records")):
            by_band[_key(figures)].append(_Line(figures, draws[..., place], weights))
    rows = table.to_dict("records") if set(_BAND) <= set(table) else []
    given = {place: row for place, row in enumerate(rows) if not pd.isna([row[end] for end in _BAND]).all()}
    if not given or any(_key(row) not in by_band for row in given.values()):
        raise InputError(
            f"the lines of {name}() do not summarise one value for each posterior draw, so it has no draws to give; "
            "for new data, see sample_predictive or predictive_distribution"
        )
    found = {place: _take_closest(by_band[_key(row)], row) for place, row in given.items()}
    _, first, weights = next(iter(found.values()))
    lines = [found[place].draws if place in found else torch.full_like(first, torch.nan) for place in range(len(rows))]
    if len({line.shape for line in lines}) > 1:
        raise InputError(f"the lines of {name}() rest on different numbers of draws; ask for one part of it at a time")
    array = _labelled(torch.stack(lines, 2).double().numpy(), table).rename(name)
    return array if weights is None else array.assign_coords(weight=(("chain", "draw"), weights.view(first.shape)))


def _key(figures: dict[Any, Any]) -> tuple[str, ...]:
    return tuple(float(figures[end]).hex() for end in _BAND)  # as text, since NaN equals nothing


def _take_closest(candidates: list[_Line], row: dict[Any, Any]) -> _Line:
    """The first that agrees in most figures. It goes last, so that lines which agree in all take theirs in turn."""
    agreements = [sum(row.get(key) == value for key, value in each.figures.items()) for each in candidates]
    candidates.append(candidates.pop(int(np.argmax(agreements))))
    return candidates[-1]


def _labelled(values: np.ndarray, table: pd.DataFrame) -> xr.DataArray:
    """The last axis is named after the one label that tells the lines apart, or is a `line` indexed by several."""
    before_mean = table.columns[: table.columns.get_loc("mean" if "mean" in table else "lower")]
    labels = table[
        [*before_mean, *(name for name in ("contrast", "scale") if name in table.columns.difference(before_mean))]
    ]
    labels = labels.rename(columns={"chain": "chain_label", "draw": "draw_label"}).reset_index(drop=True)
    varying = [name for name in labels if labels[name].nunique(dropna=False) > 1] or list(labels)[-1:]
    keys = next(
        (varying[:count] for count in range(1, len(varying)) if not labels.duplicated(varying[:count]).any()), varying
    )
    coordinates: Any = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    axis = keys[0] if len(keys) == 1 else "line"
    array = xr.DataArray(values, coordinates, ("chain", "draw", axis))
    for name, column in labels.items():
        own = np.asarray(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)
        array.coords[name] = (axis, own) if name in varying else own[:1].reshape(())
    return array.set_index(line=keys) if len(keys) > 1 else array

"""A fit in ArviZ's groups."""

import math
from typing import Any, cast

import numpy as np
import torch
import xarray as xr

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Column, Floats
from torchbnp.inference.particles import systematic_resample
from torchbnp.posterior import adaptation
from torchbnp.posterior.standardised import MARK, is_standardised

ALL_LIKELIHOODS = 2e6  # (draw, row) cells, up to which every draw has its log likelihoods
MOST_SIMULATED, SIMULATED_ROWS = 500, 1e6  # draws of the predictive and of the prior, and rows in them all


def to_arviz(fit: Any, groups: dict[str, xr.Dataset]) -> Any:
    """groups: as the fit would store them."""
    try:
        import arviz
    except ModuleNotFoundError:
        raise ModuleNotFoundError("to_arviz needs ArviZ: pip install arviz") from None
    if weighting := fit.draws.weighting():
        chosen, draws = (
            systematic_resample(weighting.log_weights, torch.Generator().manual_seed(0)).numpy(),
            fit.posterior.draw,
        )
        equal = (
            each.isel(draw=chosen).assign_coords(draw=draws) for each in (groups["posterior"], fit.sample_stats[["lp"]])
        )
        fit = type(fit)(fit.problem, *equal)
        groups = groups | {"posterior": fit.posterior, "sample_stats": fit.sample_stats}
    raw, rng = groups["posterior"], torch.Generator().manual_seed(0)
    simulated = max(8, min(MOST_SIMULATED, math.ceil(SIMULATED_ROWS / len(fit.problem.data))))
    groups = groups | {
        "posterior": _scalars(fit.scalars()).assign_coords(chain=raw.chain, draw=raw.draw).assign_attrs(raw.attrs),
        "raw_posterior": raw,
        "log_likelihood": _log_likelihood(fit),
        **_predictive(fit, groups["observed_data"], fit.draws.thinned(simulated), rng),
        **_prior(fit.problem, simulated, rng),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**cast(dict[str, Any], groups))
    renamed = {
        name: each.rename({key: str(key).replace("/", "\N{DIVISION SLASH}") for key in each})
        for name, each in groups.items()
    }
    return xr.DataTree.from_dict(renamed)


def _scalars(named: dict[str, torch.Tensor]) -> xr.Dataset:
    scalars = adaptation.by_draw(named)
    for name in filter(is_standardised, map(str, scalars)):
        scalars[name].attrs["units"] = MARK
    return scalars


def _log_likelihood(fit: Any) -> xr.Dataset:
    rows = fit.problem.data
    kept = slice(None) if len(rows) * fit.sample_stats["lp"].size <= ALL_LIKELIHOODS else fit.likelihood_draws(rows)
    values = torch.cat(list(fit.likelihood_blocks(rows, kept)), 2).numpy()
    return xr.Dataset({"rows": (("chain", "draw", "row"), values)}, _coordinates(fit, kept))


def _predictive(fit: Any, stored: xr.Dataset, kept: slice, rng: torch.Generator) -> dict[str, xr.Dataset]:
    """Each column is a variable. What was stored stays, as coordinates, which ArviZ does not take for observations."""
    records, replicates = fit.problem.records, fit.replicate(kept, rng)
    observed, predictive = stored.set_coords(list(stored)), xr.Dataset(coords=_coordinates(fit, kept))
    taken = {*observed.variables, *observed.dims, "chain", "draw"}
    for j, column in enumerate(records.columns[: None if replicates is None else replicates.shape[3]]):
        name, values = column.name + "_value" * (column.name in taken), records.recorded[:, j]
        observed[name] = "row", _typed(column, values, values)
        if replicates is not None:
            predictive[name] = (
                ("chain", "draw", "row"),
                _typed(column, _as_seen(column, replicates[..., j], values), values),
            )
    return {"observed_data": observed} | ({} if replicates is None else {"posterior_predictive": predictive})


def _as_seen(column: Column, replicates: Floats, observed: Floats) -> Floats:
    """Censored at any fixed limits, and missing where the data are."""
    for side, limit in column.declared.censoring.items():
        if not isinstance(limit, str):
            replicates = np.where(side * replicates > side * limit, limit, replicates)
    return np.where(np.isnan(observed), np.nan, replicates)


def _typed(column: Column, values: Floats, observed: Floats) -> np.ndarray:
    """ArviZ draws whole numbers as bars. Levels are numbered from 0."""
    is_whole = column.is_whole and np.isfinite(observed).all() and (abs(values) < 2**53).all()
    return values.astype(np.int64) if is_whole else values


def _prior(problem: Any, draws: int, rng: torch.Generator) -> dict[str, xr.Dataset]:
    try:
        scalars = problem.scalars({name: values[None] for name, values in problem.prior_records(draws, rng).items()})
    except InputError:  # it is improper
        return {}
    return {"prior": _scalars(scalars).assign_coords(chain=[0], draw=range(draws))}


def _coordinates(fit: Any, kept: slice) -> dict[str, Any]:
    return {"chain": fit.posterior["chain"], "draw": fit.posterior["draw"][kept], "row": fit.problem.records.position}

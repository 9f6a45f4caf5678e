"""The record of an adaptive truncation, as it is kept in a fit's `sample_stats`."""

from collections.abc import Mapping

import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.inference.chains import Chains
from torchbnp.inference.diagnostics import diagnose
from torchbnp.inference.particles import HISTORY, Particles, effective_size
from torchbnp.posterior.weighting import Weighting, families

FEWEST_SURVIVING = 10  # families; the Monte Carlo errors rest on the spread between them


def by_draw(statistics: Mapping[str, Tensor]) -> xr.Dataset:
    return xr.Dataset({name: (("chain", "draw"), values.cpu().numpy()) for name, values in statistics.items()})


def particle_statistics(chains: Chains, particles: Particles, start: Mapping[str, Tensor]) -> xr.Dataset:
    """`start` holds the chains' scalars, whose R-hat says whether the first particles were a fair sample."""
    per_particle = {
        **particles.statistics,
        "log_weight": particles.log_weights.log_softmax(0),
        "family": families(particles.origin, chains.sampler.chains, chains.draws),
    }
    history = pd.DataFrame(particles.history).astype({"level": int, "resampled": int}).set_index("level")
    dataset = by_draw({name: values[None] for name, values in per_particle.items()}).merge(history.to_xarray())
    dataset["start_rhat"] = ("parameter", diagnose(torch.stack(list(start.values()), -1)).rhat.numpy())
    settled = int(particles.settled(particles.settings.tolerance))
    return dataset.assign_coords(parameter=list(start)).assign_attrs(settled=settled)


def weighting_of(statistics: xr.Dataset) -> Weighting | None:
    if "log_weight" not in statistics:
        return None
    return Weighting(*(torch.from_numpy(statistics[name].to_numpy()[0]) for name in ("log_weight", "family")))


def history_of(statistics: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame({name: statistics[name].to_numpy() for name in HISTORY})


def metrics_of(statistics: xr.Dataset) -> dict[str, float]:
    return {
        "truncation_level": int(statistics["level"][-1]),
        "log_evidence_ratio": float(statistics["log_evidence_ratio"][-1]),
        "resamplings": int(statistics["resampled"].sum()),
        "particles": statistics.sizes["draw"],
        "particle_ess": effective_size(torch.from_numpy(statistics["log_weight"].to_numpy()[0])),
    }


def warnings_of(statistics: xr.Dataset) -> list[str]:
    warnings, weighting = [], weighting_of(statistics)
    if not statistics.attrs["settled"]:
        warnings.append(
            f"The truncation reached its cap of {int(statistics['level'][-1])} before it settled (last discrepancy "
            f"{float(statistics['discrepancy'][-1]):.1e}), so the results are those of a truncated model. Raise "
            "sampler.adaptive.max_level."
        )
    if weighting and weighting.effective_families < FEWEST_SURVIVING:
        warnings.append(
            f"The particles descend from only about {weighting.effective_families:.0f} independent groups, so their "
            "Monte Carlo errors are unreliable. Start from a longer model.truncation, or use more chains."
        )
    return warnings

"""The record of an adaptive truncation, as it is kept in a fit's `sample_stats`."""

import math
from collections.abc import Mapping

import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbnp.inference.diagnostics import diagnose
from torchbnp.inference.particles import HISTORY, Particles, effective_size
from torchbnp.inference.sampling import FULL_LIMIT, Sampling
from torchbnp.posterior.weighting import Weighting, families

FEWEST_SURVIVING = 10  # families; the Monte Carlo errors rest on the spread between them


def by_draw(statistics: Mapping[str, Tensor]) -> xr.Dataset:
    return xr.Dataset({name: (("chain", "draw"), values.cpu().numpy()) for name, values in statistics.items()})


def particle_statistics(sampling: Sampling, particles: Particles, start: Mapping[str, Tensor]) -> xr.Dataset:
    """`start` holds the chains' scalars, whose R-hat says whether the first particles were a fair sample."""
    chains = sampling.chains
    per_particle = {
        **particles.statistics,
        "log_weight": particles.log_weights.log_softmax(0),
        "family": families(particles.origin, chains.sampler.chains, chains.draws),
    }
    history = _history(sampling.starts, particles)
    dataset = by_draw({name: values[None] for name, values in per_particle.items()}).merge(history.to_xarray())
    dataset["start_rhat"] = ("parameter", diagnose(torch.stack(list(start.values()), -1)).rhat.numpy())
    settled = int(particles.settled(particles.settings.tolerance))
    checks = {"settled": settled, "drift": particles.drift, "full_share": sampling.full_share}
    return dataset.assign_coords(parameter=list(start)).assign_attrs(checks, starting_level=particles.kernel.level)


def _history(starts: list[tuple[int, float]], particles: Particles) -> pd.DataFrame:
    """A lengthened start draws all the particles afresh, so it counts as a resampling. It has no discrepancy."""
    afresh = {"ess": len(particles.log_weights), "resampled": 1}
    restarts = [afresh | {"level": level, "log_evidence_ratio": evidence} for level, evidence in starts[1:]]
    steps = pd.DataFrame(particles.history)
    steps["log_evidence_ratio"] += starts[-1][1]
    history = pd.DataFrame([*restarts, *steps.to_dict("records")], columns=list(HISTORY))
    return history.astype({"level": int, "resampled": int}).set_index("level")


def _starting_level(statistics: xr.Dataset) -> int:
    return int(statistics.attrs.get("starting_level", statistics["level"][0] - 1))


def weighting_of(statistics: xr.Dataset) -> Weighting | None:
    if "log_weight" not in statistics:
        return None
    return Weighting(*(torch.from_numpy(statistics[name].to_numpy()[0]) for name in ("log_weight", "family")))


def history_of(statistics: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame({name: statistics[name].to_numpy() for name in HISTORY})


def metrics_of(statistics: xr.Dataset) -> dict[str, float]:
    return {
        "starting_level": _starting_level(statistics),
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
    start = _starting_level(statistics)
    drift, full_share = (statistics.attrs.get(name, 0) for name in ("drift", "full_share"))
    if drift or full_share > FULL_LIMIT:
        symptom = (
            f"they missed {drift:.0%} of the posterior, in which the added components hold rows"
            if drift
            else f"every component was occupied in {full_share:.0%} of the starting draws"
        )
        warnings.append(
            f"The particles' weights cannot be trusted: {symptom}. The start of {start} components is too short, and "
            "a limit kept it from growing. Raise model.truncation, sampler.max_minutes or sampler.adaptive.max_level."
        )
    if math.isnan(statistics["log_evidence_ratio"][-1]):
        warnings.append(
            "log_evidence_ratio is left out: the posteriors under model.truncation and under the last level share too "
            f"little to compare. The other results come from chains at {start} components."
        )
    if weighting and weighting.effective_families < FEWEST_SURVIVING:
        warnings.append(
            f"The particles descend from only about {weighting.effective_families:.0f} independent groups, so their "
            "Monte Carlo errors are unreliable. Start from a longer model.truncation, or use more chains."
        )
    return warnings

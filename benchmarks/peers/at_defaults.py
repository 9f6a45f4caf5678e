"""Default settings against the best peer for each model.

Our time is all of `fit`, with the tables by which it judges convergence. A peer's is its sampling alone. Where a peer
cannot state our priors it has its nearest, and the data are so many that the means must still agree.
"""

import json
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

import torchbnp
from benchmarks.peers import cases, in_r, nuts_poisson, ours
from torchbnp.inference.diagnostics import diagnose
from torchbnp.posterior.bands import ESS_LIMIT, RHAT_LIMIT

Draws = NDArray[np.float64]  # (chain, draw, quantity)

ROWS, CHAINS = 2000, 4
AGREEMENT, PRIORS_SHARE = 4.0, 0.1  # Monte Carlo errors, and posterior standard deviations for the priors' difference


@dataclass(frozen=True)
class Contest:
    model: Any
    data: pd.DataFrame
    sampler: str
    warmup: int  # the peer's
    draws: int
    priors: dict[str, Any] = field(default_factory=dict)
    order: list[int] | None = None  # of our estimates, as the peer gives them
    of_labels: Callable[[Any], Draws] | None = None  # for a mixture, the quantities of its labels


def cholesterol() -> Contest:
    data = torchbnp.example_data("cholesterol")
    model = torchbnp.LinearMixedModel(
        response="cholesterol", subject="subject", fixed="age + sex + time", random="time"
    )
    spreads = data["cholesterol"].std() / np.array([1, data["time"].std()])
    return Contest(model, data, "mcmcglmm", 500, 6000, {"spreads": spreads.tolist()}, [0, 1, 2, 3, 5, 6, 7, 4])


def _covariates(rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["x1", "x2", "x3"])


def ordinal() -> Contest:
    """SIMULATED: five levels."""
    data = _covariates(rng := np.random.default_rng(0))
    latent = data @ [0.5, -0.4, 0.2] + rng.normal(size=ROWS)
    model = torchbnp.ProbitRegression(outcomes=["y"], formula="x1 + x2 + x3")
    data["y"] = 1 + np.searchsorted([-1.0, -0.3, 0.3, 1.0], latent)
    return Contest(model, data, "mcmcoprobit", 500, 5000, order=[0, 1, 2, 3, 5, 6, 4])


def three_binary() -> Contest:
    """SIMULATED: the errors' correlations are 0.4."""
    data = _covariates(rng := np.random.default_rng(0))
    latent = data.to_numpy() @ rng.normal(0, 0.4, (3, 3)) + rng.multivariate_normal(
        [0] * 3, 0.4 + 0.6 * np.eye(3), ROWS
    )
    data[["y1", "y2", "y3"]] = (latent > 0).astype(int)
    model = torchbnp.ProbitRegression(outcomes=["y1", "y2", "y3"], formula="x1 + x2 + x3")
    return Contest(model, data, "rmvpgibbs", 200, 3000)


def galaxy(sampler: str) -> Contest:
    case = cases.galaxy()
    priors = {"shape": case.df / 2, "scale": case.scale / 2, "shrinkage": cases.SHRINKAGE, "K": cases.TRUNCATION}
    return Contest(*ours.model_of(case), sampler, 200, 10_000, priors, of_labels=case.quantities)


CONTESTS: dict[str, Callable[[], Contest]] = {
    "mcmcglmm": cholesterol,
    "mcmcoprobit": ordinal,
    "rmvpgibbs": three_binary,
    "bayesm_galaxy": lambda: galaxy("bayesm"),
    "nimble_galaxy": lambda: galaxy("nimble"),
    "nuts_poisson": lambda: Contest(nuts_poisson.MODEL, nuts_poisson.grouse_ticks(), "nuts", 1000, 1000),
}


def our_draws(contest: Contest) -> tuple[Draws, float]:
    with warnings.catch_warnings(action="ignore"):
        contest.model.fit(contest.data, device="cpu", progress=False, seed=2)  # loads and compiles all that it needs
    started = time.process_time()
    fit = contest.model.fit(contest.data, device="cpu", progress=False, seed=1)
    seconds = time.process_time() - started
    if contest.of_labels:
        return contest.of_labels(fit.posterior["labels"].to_numpy()), seconds
    return torch.stack(list(fit.scalars().values()), 2).numpy()[..., contest.order or slice(None)], seconds


def peer_draws(contest: Contest) -> tuple[Draws, float]:
    if contest.sampler == "nuts":
        return nuts_poisson.sample(contest.data, CHAINS, contest.warmup, contest.draws)
    if contest.sampler == "bayesm":
        run = in_r.sample("bayesm", cases.galaxy(), CHAINS, contest.warmup, contest.draws, 1)
        return cases.galaxy().quantities(run.labels), run.seconds
    with tempfile.TemporaryDirectory() as name:
        folder, lengths = Path(name), (CHAINS, contest.warmup, contest.draws)
        contest.data.to_csv(folder / "data.csv", index=False)
        (folder / "priors.json").write_text(json.dumps(contest.priors))
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), contest.sampler, name, *map(str, lengths)]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, check=True, env=one_thread, stdout=subprocess.DEVNULL)
        draws = np.fromfile(folder / "draws.bin").reshape(CHAINS, contest.draws, -1)
        return contest.of_labels(draws) if contest.of_labels else draws, float((folder / "seconds.txt").read_text())


def compare(name: str) -> dict[str, Any]:
    """Has a `ratio` only if both runs converged and their means agree."""
    contest, results, sides = CONTESTS[name](), {}, []
    for side, (draws, seconds) in {"ours": our_draws(contest), "peer": peer_draws(contest)}.items():
        found = diagnose(torch.from_numpy(draws))
        sides.append((draws.mean((0, 1)), found.mcse.numpy(), draws.std((0, 1))))
        converged = bool(found.rhat.max() <= RHAT_LIMIT and found.ess.min() >= ESS_LIMIT)
        results[side] = {"seconds": seconds, "ess": float(found.ess.min()), "converged": converged}
    (mean, error, spread), (other_mean, other_error, _) = sides
    allowed = AGREEMENT * np.hypot(error, other_error) + (0 if contest.of_labels else PRIORS_SHARE * spread)
    rates = [each["ess"] / each["seconds"] for each in results.values()]
    verdict = {
        "agrees": bool((abs(mean - other_mean) < allowed).all()),
        "largest_gap_in_sds": max(abs(mean - other_mean) / spread),
    }
    is_sound = verdict["agrees"] and all(each["converged"] for each in results.values())
    return results | verdict | ({"ratio": rates[0] / rates[1]} if is_sound else {})

"""Sampling a problem, and making a fit of the draws."""

from dataclasses import dataclass
from typing import Any

import torch
import xarray as xr
from tqdm import tqdm

from torchbnp.base.named import Named
from torchbnp.base.state import to_device
from torchbnp.base.version import __version__
from torchbnp.inference.chains import Chains
from torchbnp.inference.iterations import check_bodies
from torchbnp.inference.sampling import Phase, Sampling
from torchbnp.inference.settings import Sampler
from torchbnp.inference.stopping import Standing
from torchbnp.inference.team import SOLO, Team
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.judging import Assessment, asked_of, of_estimates
from torchbnp.modelling.problem import Problem
from torchbnp.ops.runtime.dispatch import kernels_for, summarising
from torchbnp.ops.runtime.threads import own_threads
from torchbnp.posterior import adaptation

DEFAULT_INTERVAL = 0.9


def start_sampling(
    problem: Problem, sampler: Sampler, seed: int, device: torch.device, team: Team = SOLO,
    assess: Assessment | None = None,
) -> Sampling:  # fmt: skip
    """`assess` is what chains that choose their own length must satisfy; by default, all that is reported.

    Chains that only start an adaptive truncation are judged by their parameters, as in the verdict.
    """
    assess = of_estimates if sampler.adaptive else assess or asked_of(sampler, DEFAULT_INTERVAL)
    kernel = to_device(problem.kernel(sampler.adaptive), device)
    if kernels_for(device) == "warp":
        check_bodies(kernel, device)
    return Sampling(kernel, sampler, seed, device, team, _Judge(problem, assess))


def fit_of(problem: Problem, sampling: Sampling) -> Any:
    """The fit from the finished particles, as one chain of weighted draws, or else from the chains so far."""
    chains, particles = sampling.chains, sampling.particles
    if particles is None:
        accepted = sampling.judge.accepted if isinstance(sampling.judge, _Judge) else None
        return accepted or fit_of_chains(problem, chains)
    draws = {name: values[None] for name, values in particles.records.items()}
    start = problem.scalars(chains.posterior)
    return _numbered(problem, draws, adaptation.particle_statistics(sampling, particles, start))


def fit_quietly(
    problem: Problem, sampler: Sampler, seed: int, device: torch.device, assess: Assessment | None = None
) -> Any:
    sampling = start_sampling(problem, sampler, seed, device, assess=assess)
    with own_threads():
        for phase in sampling.phases():
            while not phase.finished:
                phase.step()
    return fit_of(problem, sampling)


def facts_of(sampling: Sampling, seed: int, device: torch.device) -> dict[str, Any]:
    """How a fit was sampled."""
    chains = sampling.chains
    return (
        sampling.sampler.model_dump()
        | {
            "device": str(device),
            "kernels": kernels_for(device),
            "stopped_by": chains.stopped_by,
            "warmup": chains.warmup,
            "draws": chains.draws,
            "thin": chains.length.thin,
            "seed": seed,
            "version": __version__,
        }
        | ({"superchains": chains.superchains} if chains.superchains else {})
    )


def show_progress(bar: "tqdm[Any]", phase: Phase) -> None:
    """After a step. Chains that choose their own length count towards their next look."""
    bar.total = phase.iterations
    bar.set_postfix_str(phase.status, refresh=False)
    bar.update()


def fit_of_chains(problem: Problem, chains: Chains) -> Fit:
    nesting = {"superchains": chains.superchains} if chains.superchains else {}
    return _numbered(problem, chains.posterior, adaptation.by_draw(chains.statistics).assign_attrs(nesting))


def _numbered(problem: Problem, draws: Named, statistics: xr.Dataset) -> Fit:
    posterior = problem.to_dataset(draws)
    numbers = {axis: range(posterior.sizes[axis]) for axis in ("chain", "draw")}
    return problem.model.fit_type()(problem, posterior.assign_coords(numbers), statistics.assign_coords(numbers))


@dataclass
class _Judge:
    """Keeps the fit that it accepts, along with the tables that were made to judge it."""

    problem: Problem
    assess: Assessment
    accepted: Fit | None = None

    def __call__(self, chains: Chains) -> Standing:
        fit = fit_of_chains(self.problem, chains)
        with summarising(chains.device):
            standing = self.assess(fit)
        self.accepted = fit if standing.met else None
        return standing

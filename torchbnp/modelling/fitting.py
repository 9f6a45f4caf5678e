"""Sampling a problem, and making a fit of the draws."""

import sys
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import xarray as xr
from tqdm import tqdm

from torchbnp.inference.chains import Chains
from torchbnp.inference.sampling import Phase, Sampling
from torchbnp.inference.settings import Sampler
from torchbnp.inference.stopping import Standing
from torchbnp.inference.team import SOLO, Team
from torchbnp.kernel import Kernel
from torchbnp.modelling.contract import require_contract
from torchbnp.modelling.fit import Fit, adaptation_results, tables_in_turn
from torchbnp.modelling.judging import Assessment, of_estimates, of_everything
from torchbnp.modelling.memory import Memory
from torchbnp.modelling.placement import Job, explained_shortage, place
from torchbnp.modelling.problem import Problem
from torchbnp.named import Named
from torchbnp.ops.runtime import guard
from torchbnp.ops.runtime.dispatch import kernels_for, summarising, use_kernels
from torchbnp.ops.runtime.threads import own_threads
from torchbnp.posterior import adaptation
from torchbnp.posterior.bands import Convergence
from torchbnp.state import to_device

DEFAULT_INTERVAL = 0.9


def start_sampling(
    problem: Problem, sampler: Sampler, seed: int, device: torch.device, team: Team = SOLO,
    assess: Assessment | None = None,
) -> Sampling:  # fmt: skip
    """`assess` is what chains that choose their own length must satisfy; by default, all that is reported.

    Chains that only start an adaptive truncation are judged by their parameters, as in the verdict.
    """
    assess = of_estimates if sampler.adaptive else assess or partial(of_everything, DEFAULT_INTERVAL)
    kernel = to_device(problem.kernel(sampler.adaptive), device)
    if kernels_for(device) == "warp":
        _check_bodies(kernel, device)
    return Sampling(kernel, sampler, seed, device, team, _Judge(problem, assess))


def fit_of(problem: Problem, sampling: Sampling) -> Any:
    """The fit from the finished particles, as one chain of weighted draws, or else from the chains so far."""
    chains, particles = sampling.chains, sampling.particles
    if particles is None:
        accepted = sampling.judge.accepted if isinstance(sampling.judge, _Judge) else None
        return accepted or _fit_of_chains(problem, chains)
    draws = {name: values[None] for name, values in particles.records.items()}
    start = problem.scalars(chains.posterior)
    return _numbered(problem, draws, adaptation.particle_statistics(sampling, particles, start))


def fit_quietly(problem: Problem, sampler: Sampler, seed: int, device: torch.device) -> Any:
    return fit_of(problem, _sampled(problem, sampler, seed, device, progress=False))


def fit_with_warnings(problem: Problem, sampler: Sampler, seed: int, device_name: str, progress: bool) -> Any:
    kernel = problem.kernel(sampler.adaptive)
    require_contract(problem, kernel)
    placement = place(Job(kernel, sampler, len(problem.records)), device_name)
    sampler = sampler.model_copy(update={"chains": placement.chains})
    if progress and placement.reason:
        tqdm.write(placement.reason, sys.stderr)
    Memory.of(kernel, sampler).require(None)
    for message in problem.source.warnings:
        warnings.warn(message, stacklevel=3)
    with use_kernels(placement.kernels), explained_shortage():
        sampling = _sampled(problem, sampler, seed, placement.device, progress)
    fit: Fit = fit_of(problem, sampling)
    tables = {"estimates": fit.estimates()}
    budget = sampler.max_minutes if sampling.chains.stopped_by == "max_minutes" else None
    if budget or tables["estimates"]["sd"].eq(0).all():  # scalars that never vary are no evidence either way
        with own_threads():
            tables |= dict(tables_in_turn(fit, DEFAULT_INTERVAL))
    convergence = Convergence.of(tables)
    messages = fit.model_warnings() + adaptation_results(fit).warnings
    for message in messages + ([] if convergence.converged else [convergence.warning(budget)]):
        warnings.warn(message, stacklevel=3)
    return fit


def show_progress(bar: "tqdm[Any]", phase: Phase) -> None:
    """After a step. Chains that choose their own length count towards their next look."""
    bar.total = phase.iterations
    bar.set_postfix_str(phase.status, refresh=False)
    bar.update()


@torch.inference_mode()
def _check_bodies(kernel: Kernel, device: torch.device) -> None:
    rng = torch.Generator(device).manual_seed(0)
    with guard.checking(), use_kernels(precision="float64"):
        kernel.sweep(kernel.initial_state(2, rng), rng)


def _sampled(problem: Problem, sampler: Sampler, seed: int, device: torch.device, progress: bool) -> Sampling:
    sampling = start_sampling(problem, sampler, seed, device)
    with own_threads():
        for phase in sampling.phases():
            with tqdm(desc=phase.name, total=phase.iterations, disable=not progress) as bar:
                while not phase.finished:
                    phase.step()
                    show_progress(bar, phase)
    return sampling


def _fit_of_chains(problem: Problem, chains: Chains) -> Fit:
    return _numbered(problem, chains.posterior, adaptation.by_draw(chains.statistics))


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
        fit = _fit_of_chains(self.problem, chains)
        with summarising():
            standing = self.assess(fit)
        self.accepted = fit if standing.met else None
        return standing

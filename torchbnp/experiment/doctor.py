"""`torchbnp doctor`: the machine, and whether its GPU works and is worth it."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from torchbnp.base.errors import SamplingError, first_cause
from torchbnp.base.kernel import Kernel
from torchbnp.base.state import to_device
from torchbnp.experiment import machine
from torchbnp.experiment.shipped_jobs import MAIN_JOB, OTHER_JOBS, compile_job, problem_of
from torchbnp.inference.chains import Chains
from torchbnp.inference.iterations import Sweeper, check_bodies
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import start_sampling
from torchbnp.modelling.placement import CPU, Job, place
from torchbnp.modelling.problem import Problem
from torchbnp.ops.runtime import guard
from torchbnp.ops.runtime.threads import own_threads
from torchbnp.reporting.summary import without_non_finite

TIMED_MINUTES = 0.75  # on each device, at most
LAST_START_SECONDS = 240  # after which no further check begins

Found = dict[str, Any]


def examine(say: Callable[[str], None]) -> Found:
    """Says each finding as it comes, since a fault of the card's may end the process."""
    found: Found = {"versions": machine.versions(), "devices": machine.devices(), "caches": machine.caches()}
    for line in _description(found):
        say(line)
    checks: Found = found.setdefault("checks", {})
    if usable := [card for card in found["devices"]["gpus"] if not card["obstacle"]]:
        say(f"Checking {usable[0]['device']}. The first time, compiling may take several minutes.")
        started = time.monotonic()
        for name, check in _checks(torch.device(usable[0]["device"])).items():
            is_late = checks and time.monotonic() - started > LAST_START_SECONDS
            late = {"status": "skipped", "cause": "out of time; what was compiled is kept, so run the doctor again"}
            checks[name] = late if is_late else _tried(check)
            say(f"  {name}: {checks[name]['status']}. {checks[name].get('cause') or checks[name].get('note', '')}")
    return without_non_finite(found)


def is_healthy(found: Found) -> bool:
    has_obstacle = any(card["obstacle"] for card in found["devices"]["gpus"])
    return not (has_obstacle or any(check["status"] == "failed" for check in found["checks"].values()))


def kernel_of(problem: Problem, device: torch.device) -> Kernel:
    return to_device(problem.kernel(), device)


def _description(found: Found) -> Iterator[str]:
    yield "Versions"
    yield from (f"  {name:<20} {version or 'none'}" for name, version in found["versions"].items())
    yield "Devices"
    yield "  cpu: {architecture}, {cores} cores, of which PyTorch uses {threads}".format(**found["devices"]["cpu"])
    for card in found["devices"]["gpus"]:
        yield "  {device}: {name}, compute capability {capability}, {memory_gb} GB".format(**card)
        yield from [f"    It cannot be used, since {card['obstacle']}."] if card["obstacle"] else []
    if not found["devices"]["gpus"]:
        yield f"  No GPU: {found['devices']['advice'] or 'runs will use the CPU'}."
    yield "Caches"
    for name, cache in found["caches"].items():
        yield f"  {name}: {cache['folder']}, {cache['mb']} MB{'' if cache['writable'] else ', NOT WRITABLE'}"


def _checks(device: torch.device) -> dict[str, Callable[[], Found]]:
    checks = {f"ops of {MAIN_JOB}": partial(_check_ops, MAIN_JOB, device)}
    checks |= {"capture": partial(_check_capture, device), "resume": partial(_check_resume, device)}
    checks |= {"timing": partial(_time_main_job, device)}
    return {**checks, **{f"ops of {name}": partial(_check_ops, name, device) for name in OTHER_JOBS}}


def _tried(check: Callable[[], Found]) -> Found:
    """A check also fails if it had to fall back."""
    started, details = time.monotonic(), {}
    with guard.on_trial() as failures, warnings.catch_warnings(), own_threads():
        warnings.filterwarnings("error", ".*cannot be replayed")
        try:
            details = check()
        except Exception as error:
            failures["the check"] = first_cause(error)
    cause = "; ".join(f"{name}: {each}" for name, each in failures.items())
    outcome = {"status": "failed", "cause": cause} if failures else {"status": "passed"}
    return outcome | details | {"seconds": round(time.monotonic() - started, 1)}


def _check_ops(name: str, device: torch.device) -> Found:
    ops = check_bodies(kernel_of(problem_of(name), device), device)
    return {"ops": sorted(ops), "note": f"{len(ops)} agree with their references."}


@torch.inference_mode()
def _check_capture(device: torch.device) -> Found:
    kernel, rng = kernel_of(problem_of(MAIN_JOB), device), torch.Generator(device).manual_seed(0)
    sweeper, state = Sweeper(kernel, rng), kernel.initial_state(2, rng)
    for sweep in range(5):
        state, _ = sweeper.sweep(state, sweep == 0)
    if not (sweeper.is_graph and kernel.log_joint(state).isfinite().all()):
        raise SamplingError("the replayed sweeps did not give a finite state")
    return {}


def _check_resume(device: torch.device) -> Found:
    kernel = kernel_of(problem_of(MAIN_JOB), device)

    def sampled(draws: int, earlier: Chains | None = None) -> Chains:
        chains = Chains(kernel, Sampler(chains=2, warmup=8, draws=draws, thin=1), 0, device)
        if earlier:
            chains.restore(earlier.snapshot())
        while not chains.finished:
            chains.step()
        return chains

    torch.testing.assert_close(sampled(10, sampled(3)).posterior, sampled(10).posterior, rtol=0, atol=0)
    return {"note": "A resumed run gave the same draws, bit for bit."}


def _time_main_job(device: torch.device) -> Found:
    problem = problem_of(MAIN_JOB)
    compile_job(MAIN_JOB)
    found = {own.type: _timed(problem, own) for own in (device, CPU)}
    notes = [
        "{chains} chains made {sweeps:,} sweeps in {seconds} s".format(**each)
        + f" on {name}, and {'converged' if each['converged'] else 'had not converged'}."
        for name, each in found.items()
    ]
    return {**found, "note": " ".join(notes)}


def _timed(problem: Problem, device: torch.device) -> Found:
    sampler = Sampler(max_minutes=TIMED_MINUTES)
    count = place(Job(problem.kernel(), sampler, len(problem.records)), str(device)).chains
    chains = start_sampling(problem, sampler.model_copy(update={"chains": count}), 1, device).chains
    started = time.monotonic()
    while not chains.finished:
        chains.step()
    seconds, converged = round(time.monotonic() - started, 2), chains.stopped_by == "converged"
    return {
        "chains": count,
        "sweeps": chains.sweeps,
        "seconds": seconds,
        "converged": converged,
        "standing": chains.status,
    }

"""Choosing where a job runs, and with how many chains."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from torchbnp.base.errors import InputError, SamplingError, first_cause
from torchbnp.base.kernel import Kernel
from torchbnp.base.options import Kernels
from torchbnp.base.state import to_device
from torchbnp.inference.device import obstacle, resolve_device, unseen_card
from torchbnp.inference.iterations import Sweeper, check_bodies
from torchbnp.inference.schedule import FEWEST_NESTED, is_nested
from torchbnp.inference.settings import Sampler
from torchbnp.inference.team import Team, process_count
from torchbnp.modelling.memory import Memory
from torchbnp.ops.passes.fusion.reference import sweeps_as_for_few
from torchbnp.ops.runtime import guard
from torchbnp.ops.runtime.dispatch import requested_kernels
from torchbnp.ops.runtime.threads import own_threads

CPU = torch.device("cpu")
FEWEST_GPU_ROWS = 8000  # over all the chains; fewer would leave a GPU waiting on its launches
FIRST_SWEEPS, TRIAL_SWEEPS, LEAST_GAIN = 4, 3, 1.5
MOST_NESTED_CHAINS, MOST_LONG_CHAINS = 1024, 128  # by default; each of the latter keeps hundreds of draws
NESTED_SWEEPS = 0.25  # that each of many chains is taken to need, as a share of those for a few; see `benchmarks.batch`


class Placement(NamedTuple):
    device: torch.device
    kernels: Kernels
    chains: int
    reason: str  # for the user; empty if there was no choice to make


@dataclass(frozen=True)
class Job:
    kernel: Kernel
    sampler: Sampler
    rows: int

    def with_chains(self, chains: int) -> "Job":
        return replace(self, sampler=self.sampler.model_copy(update={"chains": chains}))

    def device_gb(self, chains: int) -> float:
        return Memory.of(self.kernel, self.with_chains(chains).sampler).on_device(process_count())


def place(job: Job, device_name: str, earlier: str | None = None) -> Placement:
    """earlier: the type of device on which the run began, if it is being resumed."""
    device, kernels, reason, chains = resolve_device(device_name), requested_kernels(), "", 0
    if device_name == "auto":
        device, reason = _without_trial(job, device, earlier)
        if device.type == "cuda" and not reason:
            device, reason, chains = _by_trial(job, device)
    if kernels == "gpu" and (cause := obstacle(device)):
        raise InputError(cause)
    if kernels == "auto" and device.type == "cuda" and (cause := obstacle(device)):
        warnings.warn(f"The far slower reference ops will run, since {cause}.", stacklevel=2)
        kernels = "reference"
    chains = chains or _suitable_chains(job, device)[-1]
    if device.type == "cuda" and (shortage := _shortage(job, chains, device)):
        raise InputError(f"{shortage}. Lower sampler.chains or the model's truncation, or use --device cpu.")
    return Placement(device, kernels, chains, reason)


def agreed(own: Placement, team: Team) -> Placement:
    """What every process can do: the fewest chains that any chose, and a GPU and its kernels only if all have them."""
    everyones = team.everyone(own)
    lacking = [each for each in everyones if each.device.type != "cuda"]
    kernels = "reference" if any(each.kernels == "reference" for each in everyones) else own.kernels
    chains = min(each.chains for each in everyones)
    if team.leads and lacking and len(lacking) < team.size:
        warnings.warn(
            f"All the processes will use the CPU, since one has no use of its GPU. {lacking[0].reason}", stacklevel=2
        )
    elif team.leads and chains < max(each.chains for each in everyones):
        warnings.warn(f"The run has only {chains} chains, since one process's GPU has no room for more.", stacklevel=2)
    return (
        Placement(CPU, kernels, chains, lacking[0].reason) if lacking else own._replace(kernels=kernels, chains=chains)
    )


@contextmanager
def explained_shortage() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise SamplingError(
            "the GPU ran out of memory. Resume with --device cpu, or start again with fewer sampler.chains."
        ) from error


def seconds_per_sweep(job: Job, device: torch.device) -> float:
    """After those that compile the kernels and capture the graph."""
    rng, kernel = torch.Generator(device).manual_seed(0), to_device(job.kernel, device)
    with own_threads(), torch.inference_mode(), sweeps_as_for_few(not job.sampler.length):
        sweeper, state = Sweeper(kernel, rng), kernel.initial_state(job.sampler.chains, rng)
        times = []
        for sweep in range(FIRST_SWEEPS + TRIAL_SWEEPS):
            started = time.perf_counter()
            state, _ = sweeper.sweep(state, sweep == 0)
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times.append(time.perf_counter() - started)
    return min(times[FIRST_SWEEPS:])


def _without_trial(job: Job, gpu: torch.device, earlier: str | None) -> tuple[torch.device, str]:
    """The GPU with no reason, if only a trial can tell."""
    if gpu.type != "cuda":
        return CPU, f"Using the CPU: {advice}." if (advice := unseen_card()) else ""
    if earlier:
        return gpu if earlier == "cuda" else CPU, f"Resuming on the {'GPU' if earlier == 'cuda' else 'CPU'}, as before."
    if cause := obstacle(gpu):
        return CPU, f"Using the CPU: {cause}."
    if process_count() > 1:
        return gpu, "Using a GPU for each process."
    if (rows := job.sampler.chains * job.rows) < FEWEST_GPU_ROWS:
        return CPU, f"Using the CPU: chains × rows is {rows:,}, and a GPU is tried from {FEWEST_GPU_ROWS:,}."
    if shortage := _shortage(job, job.sampler.chains, gpu):
        return CPU, f"Using the CPU: {shortage}."
    return gpu, ""


def _by_trial(job: Job, gpu: torch.device) -> tuple[torch.device, str, int]:
    """Compares the expected times to converge, each device with its own number of chains. Returns that number too."""
    few = _suitable_chains(job, CPU)[0]
    with guard.on_trial() as failures:
        try:
            check_bodies(to_device(job.kernel, gpu), gpu)
            trials = {n: seconds_per_sweep(job.with_chains(n), gpu) for n in _suitable_chains(job, gpu)}
        except Exception as error:  # whatever it is, the CPU may still do the job
            failures["the sweep"] = first_cause(error)
    if failures:
        causes = "; ".join(dict.fromkeys(failures.values()))
        warnings.warn(f"The GPU failed its trial, so the CPU will do the job ({causes}).", stacklevel=2)
        return CPU, "", few

    def expected(chains: int, seconds: float) -> float:
        return seconds * (NESTED_SWEEPS if is_nested(job.with_chains(chains).sampler) else 1)

    on_cpu = seconds_per_sweep(job.with_chains(few), CPU)
    chains, on_gpu = min(trials.items(), key=lambda trial: expected(*trial))
    gain = expected(few, on_cpu) / expected(chains, on_gpu)
    trial = (
        f"in a trial a sweep took {1e3 * on_gpu:.3g} ms on the GPU for {chains} chains, and {1e3 * on_cpu:.3g} ms on "
        f"the CPU for {few}. So the GPU should be {gain:.2g} times as fast"
    )
    if gain < LEAST_GAIN:
        return CPU, f"Using the CPU: {trial}, and it must be {LEAST_GAIN} times as fast.", few
    return gpu, f"Using the GPU: {trial}.", chains


def _suitable_chains(job: Job, device: torch.device) -> list[int]:
    """One or two numbers, in equal shares for the processes.

    On a GPU the first is doubled until every thread that it can hold has a row. If that is too few for nested R-hat,
    the second is enough. A CPU would take longer over more chains than they save.
    """
    if job.sampler.has_chains:
        return [job.sampler.chains]
    chains = process_count() * math.ceil(job.sampler.chains / process_count())
    if device.type != "cuda":
        return [chains]
    can_nest = is_nested(job.with_chains(FEWEST_NESTED).sampler)
    card = torch.cuda.get_device_properties(device)
    threads = card.multi_processor_count * card.max_threads_per_multi_processor * process_count()

    def doubled(chains: int, is_short: Callable[[int], bool]) -> int:
        most = MOST_NESTED_CHAINS if can_nest else MOST_LONG_CHAINS
        while is_short(chains) and 2 * chains <= most and not _shortage(job, 2 * chains, device):
            chains *= 2
        return chains

    filling = doubled(chains, lambda chains: chains * job.rows < threads)
    nesting = doubled(filling, lambda chains: can_nest and chains < FEWEST_NESTED)
    return [filling, nesting] if filling < FEWEST_NESTED <= nesting else [filling]


def _shortage(job: Job, chains: int, device: torch.device) -> str | None:
    needed, free = job.device_gb(chains), torch.cuda.mem_get_info(device)[0] / 1e9
    return f"this run needs about {needed:,.1f} GB on the GPU, which has {free:,.1f} GB free" if needed > free else None

"""Choosing where a job runs, and with how many chains."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch

from torchbnp.base.errors import InputError, SamplingError
from torchbnp.base.kernel import Kernel
from torchbnp.base.options import Kernels
from torchbnp.base.state import to_device
from torchbnp.inference.device import obstacle, resolve_device, unseen_card
from torchbnp.inference.iterations import Sweeper
from torchbnp.inference.settings import Sampler
from torchbnp.inference.team import process_count
from torchbnp.modelling.memory import Memory
from torchbnp.ops.runtime.dispatch import requested_kernels
from torchbnp.ops.runtime.threads import own_threads

CPU = torch.device("cpu")
FEWEST_GPU_ROWS = 8000  # over all the chains; fewer would leave a GPU waiting on its launches
TRIAL_SWEEPS, LEAST_GAIN = 3, 1.5
MOST_GPU_CHAINS = 128  # the summaries are made on the CPU, and their cost grows with the draws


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

    def device_gb(self, chains: int) -> float:
        return Memory.of(self.kernel, self.sampler.model_copy(update={"chains": chains})).on_device(process_count())


def place(job: Job, device_name: str, earlier: str | None = None) -> Placement:
    """earlier: the type of device on which the run began, if it is being resumed."""
    device, kernels, reason = resolve_device(device_name), requested_kernels(), ""
    if device_name == "auto":
        device, reason = _chosen(job, device, earlier)
    if kernels == "gpu" and (cause := obstacle(device)):
        raise InputError(cause)
    if kernels == "auto" and device.type == "cuda" and (cause := obstacle(device)):
        warnings.warn(f"The far slower reference ops will run, since {cause}.", stacklevel=2)
        kernels = "reference"
    chains = job.sampler.chains if job.sampler.has_chains else _suitable_chains(job, device)
    if device.type == "cuda" and (shortage := _shortage(job, chains, device)):
        raise InputError(f"{shortage}. Lower sampler.chains or the model's truncation, or use --device cpu.")
    return Placement(device, kernels, chains, reason)


@contextmanager
def explained_shortage() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise SamplingError(
            "the GPU ran out of memory. Resume with --device cpu, or start again with fewer sampler.chains."
        ) from error


def seconds_per_sweep(job: Job, device: torch.device) -> float:
    """After two that compile the kernels and capture the graph."""
    rng, kernel = torch.Generator(device).manual_seed(0), to_device(job.kernel, device)
    with own_threads(), torch.inference_mode():
        sweeper, state = Sweeper(kernel, rng), kernel.initial_state(job.sampler.chains, rng)
        times = []
        for sweep in range(2 + TRIAL_SWEEPS):
            started = time.perf_counter()
            state, _ = sweeper.sweep(state, sweep == 0)
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times.append(time.perf_counter() - started)
    return min(times[2:])


def _chosen(job: Job, gpu: torch.device, earlier: str | None) -> tuple[torch.device, str]:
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
    on_cpu, on_gpu = (seconds_per_sweep(job, device) for device in (CPU, gpu))
    trial = f"in a trial a sweep took {1e3 * on_gpu:.3g} ms on the GPU and {1e3 * on_cpu:.3g} ms on the CPU"
    if on_cpu < LEAST_GAIN * on_gpu:
        return CPU, f"Using the CPU: {trial}, and a GPU must be {LEAST_GAIN} times as fast."
    return gpu, f"Using the GPU: {trial}."


def _suitable_chains(job: Job, device: torch.device) -> int:
    """Equal shares for the processes. On a GPU, doubled until every thread that it can hold has a row.

    On the CPU more would not converge sooner, since every chain must mix.
    """
    chains = process_count() * math.ceil(job.sampler.chains / process_count())
    if device.type != "cuda":
        return chains
    card = torch.cuda.get_device_properties(device)
    threads = card.multi_processor_count * card.max_threads_per_multi_processor * process_count()
    while chains * job.rows < threads and 2 * chains <= MOST_GPU_CHAINS and not _shortage(job, 2 * chains, device):
        chains *= 2
    return chains


def _shortage(job: Job, chains: int, device: torch.device) -> str | None:
    needed, free = job.device_gb(chains), torch.cuda.mem_get_info(device)[0] / 1e9
    return f"this run needs about {needed:,.1f} GB on the GPU, which has {free:,.1f} GB free" if needed > free else None

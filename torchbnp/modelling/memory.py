"""The memory that a run will need, judged from one chain before any is spent."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from torchbnp.base.errors import InputError
from torchbnp.inference.schedule import most_draws
from torchbnp.inference.settings import Sampler

if TYPE_CHECKING:
    from torchbnp.base.kernel import Kernel

# The libraries and the summaries' chunks; then the copies that are alive at once. docs/cluster.md checks the formula.
FIXED_GB, DATA_COPIES, STATE_COPIES, DRAW_COPIES = 0.95, 3, 2, 3
# On a GPU: the libraries' workspaces and a batch of draws; then the graphs' inputs, results and scratch.
DEVICE_FIXED_GB, DEVICE_STATE_COPIES = 0.6, 8
ROUGHNESS = 4
OWN_GROUPS, CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Memory:
    """In GB: the data, the states of all the chains or particles, and all the kept draws."""

    data: float
    states: float
    draws: float

    @classmethod
    def of(cls, kernel: "Kernel", sampler: Sampler) -> "Memory":
        import torch

        from torchbnp.base.state import flatten
        from torchbnp.ops.runtime.dispatch import use_kernels

        with use_kernels("reference"), torch.inference_mode():  # which compiles nothing
            state = kernel.initial_state(1, torch.Generator().manual_seed(0))
            parts = kernel, state, kernel.record(state)
        data, state, draw = (sum(tensor.nbytes for tensor in flatten(part).values()) for part in parts)
        return cls.of_bytes(data, state, draw, sampler)

    @classmethod
    def of_bytes(cls, data: float, state: float, draw: float, sampler: Sampler) -> "Memory":
        """state, draw: of one chain."""
        kept = sampler.chains * most_draws(sampler)
        return cls(data / 1e9, state * (kept if sampler.adaptive else sampler.chains) / 1e9, draw * kept / 1e9)

    def is_far_below(self, limit_gb: float | None) -> bool:
        """Whether it would fit even if a rough estimate were several times too low."""
        return FIXED_GB + ROUGHNESS * (self.total - FIXED_GB) < (limit_gb or _machine_gb())

    @property
    def total(self) -> float:
        return FIXED_GB + DATA_COPIES * self.data + STATE_COPIES * self.states + DRAW_COPIES * self.draws

    def on_device(self, processes: int) -> float:
        """What each process needs of its GPU."""
        return DEVICE_FIXED_GB + self.data + DEVICE_STATE_COPIES * self.states / processes

    def __str__(self) -> str:
        parts = f"data {self.data * 1e3:,.1f} MB, states {self.states * 1e3:,.1f} MB, draws {self.draws * 1e3:,.1f} MB"
        return f"about {self.total:,.2f} GB of memory ({parts})"

    def require(self, limit_gb: float | None) -> None:
        """The limit is by default the machine's memory, or its container's."""
        if self.total > (limit := limit_gb or _machine_gb()):
            lower = "sampler.draws (and raise sampler.thin), " if self.draws > self.states / 2 else ""
            raise InputError(
                f"this run needs {self}, and the limit is {limit:,.1f} GB. Lower {lower}sampler.chains or the model's "
                "truncation, or raise an experiment's memory_limit_gb."
            )


def _machine_gb() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):  # Windows
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _limit_files():
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(path.read_text()))
    return min(limits) / 1e9


def _limit_files() -> Iterator[Path]:
    """Of this process's control group and all above it, in versions 2 and 1. Slurm sets a job's limit partway up."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += OWN_GROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                yield CONTROL_GROUPS / folder / "memory.max"
                yield CONTROL_GROUPS / "memory" / folder / "memory.limit_in_bytes"

"""Sweeping, by calls on the CPU and by a graph for the GPU's kernels, and what is kept of the states."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator

from torchbnp.base.errors import SamplingError
from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.base.state import concatenate, flatten
from torchbnp.ops.runtime import guard
from torchbnp.ops.runtime.dispatch import joining_launches, kernels_for, use_kernels
from torchbnp.ops.runtime.graphs import Replayed


class Swept(NamedTuple):
    state: Any
    rates: Named


class Sweeper:
    """If it `replays`, what it returns holds only until the next sweep, and must be copied to be kept."""

    def __init__(self, kernel: Kernel, rng: Generator) -> None:
        self.replays = kernels_for(rng.device) == "warp"
        self._kernel: Any = kernel
        self._rng = rng
        self._plain = partial(_swept, kernel, rng)
        self._usual = Replayed(self._plain, rng, "The sweep") if self.replays else self._plain
        self._eased: dict[float | None, Replayed] = {}  # of the present stage alone

    @property
    def is_graph(self) -> bool:
        return isinstance(self._usual, Replayed) and self._usual.is_graph

    def sweep(self, state: Any, is_first: bool) -> Swept:
        """A start may be laid out otherwise than the later states, which a graph is made for."""
        self._eased.clear()
        with joining_launches():
            return self._plain(state) if is_first else self._usual(state)

    def ease(self, state: Any, progress: float) -> Swept:
        """See `Easing`."""
        kernel, rng = self._kernel, self._rng
        with joining_launches():
            if not (self.replays and progress and hasattr(kernel, "easing_stage")):
                return Swept(*kernel.easing_sweep(state, rng, progress))
            stage = kernel.easing_stage(progress)
            if stage not in self._eased:
                self._eased = {stage: Replayed(partial(_eased, kernel, rng, stage), rng, "The eased sweep")}
            amount = torch.full((), progress, dtype=torch.float64, device=rng.device)
            return self._eased[stage]({"state": state, "progress": amount})


@torch.inference_mode()
def check_bodies(kernel: Kernel, device: torch.device) -> set[str]:
    """Compare each of the GPU's bodies with its reference, over one sweep of two chains. Names those that agree."""
    rng = torch.Generator(device).manual_seed(0)
    with guard.checking() as agreeing, use_kernels(precision="float64"), joining_launches():
        kernel.sweep(kernel.initial_state(2, rng), rng)
    return agreeing


def as_batch(states: Sequence[Any], first_slot: int, slots: int) -> Any:
    """Successive states, as so many slots of chains.

    A result's last bit can depend on the batch's size and its place there. Copies fill the slots that have no state, so
    that a run gives the same numbers wherever it was stopped.
    """
    padded = [states[min(max(slot - first_slot, 0), len(states) - 1)] for slot in range(slots)]
    return concatenate(padded, 0) if slots > 1 else states[0]


def require_finite(state: Any, when: str, first: int = 0) -> None:
    """A tensor whose name begins with log_ may hold −∞. Chains are numbered from `first`."""
    for name, value in flatten(state).items():
        if not value.is_floating_point() or bool(value.sum().isfinite()):
            continue
        valid = value < torch.inf if name.rpartition(".")[2].startswith("log_") else value.isfinite()
        if chains := (first + (~valid.reshape(len(value), -1).all(1)).nonzero()).flatten().tolist():
            raise SamplingError(f"'{name}' is not finite in chain(s) {chains[:20]} {when}")


def _swept(kernel: Kernel, rng: Generator, state: Any) -> Swept:
    return Swept(*kernel.sweep(state, rng))


def _eased(kernel: Any, rng: Generator, stage: float | None, given: dict[str, Any]) -> Swept:
    return Swept(*kernel.easing_sweep(given["state"], rng, given["progress"] if stage is None else stage))

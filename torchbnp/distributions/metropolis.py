"""Metropolis steps on a batch, and tuning their sizes in warm-up."""

from typing import Any, Protocol, runtime_checkable

import torch
from torch import Generator, Tensor

from torchbnp.base.state import Record, flatten, unflatten
from torchbnp.distributions import draws


@runtime_checkable
class Tunable(Protocol):
    def tune(self, state: Any, acceptance: dict[str, Tensor], gain: float) -> Any:
        """The state with its step sizes `tuned`. The driver calls this after each sweep of warm-up, and never later."""


@runtime_checkable
class Learning(Protocol):
    def learn(self, state: Any, sweep: int, sweeps: int) -> Any:
        """As `Tunable.tune`, for a kernel that follows a schedule: after this one, from 0, of the warm-up's sweeps."""


def tuning_gain(sweeps: int) -> float:
    return 2 / (sweeps + 4) ** 0.6


def tuned(log_step: Tensor, acceptance: Tensor, target: float, gain: float) -> Tensor:
    return log_step + gain * (acceptance - target)


def accepts(log_ratio: Tensor, rng: Generator) -> Tensor:
    """A ratio that is not a number is refused."""
    return draws.uniform(log_ratio, rng).log() < log_ratio


def choose(accepted: Tensor, new: Record, old: Record) -> Record:
    """Between two records whose tensors begin with the axes of `accepted`."""
    kept = flatten(old)
    chosen = {
        name: torch.where(accepted.reshape(*accepted.shape, *[1] * (value.dim() - accepted.dim())), value, kept[name])
        for name, value in flatten(new).items()
    }
    return unflatten(chosen, old)

"""Adaptive truncation for kernels whose states hold centred mixtures."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.weights.base import is_full
from torchbnp.zero_mean.base import ZeroMeanLaw
from torchbnp.zero_mean.centred import CentredLaw


class ZeroMeanKernel(Kernel):
    """All its mixtures grow together. Few levels are needed, so the running record is simply the grown state."""

    @property
    @abstractmethod
    def laws(self) -> dict[str, ZeroMeanLaw]:
        """Under the names of their fields in the state and in the kernel."""

    @abstractmethod
    def log_likelihood(self, state: Any) -> Tensor:
        """Of the values that the laws describe, with the labels summed out."""

    @abstractmethod
    def absorb(self, state: Any, running: Any, added: Named, rng: Generator) -> Any:
        """`running`, with its counts drawn anew."""

    @property
    def level(self) -> int:
        return next(iter(self._growing.values())).weights.level

    def begin(self, state: Any) -> Any:
        return state

    def add_atoms(self, state: Any, running: Any, level: int, rng: Generator) -> tuple[Any, Named]:
        grown = {name: law.extend(getattr(running, name), rng) for name, law in self._growing.items()}
        return replace(running, **grown), {name: mix.means[:, -2:-1] for name, mix in grown.items()}

    def at_level(self, level: int) -> Self:
        laws = {name: replace(law, weights=replace(law.weights, level=level)) for name, law in self._growing.items()}
        return replace(self, **laws)  # type: ignore[type-var]

    def shortened(self, state: Any, level: int) -> Any:
        for name, law in self._growing.items():
            mix = getattr(state, name)
            state = replace(state, **{name: replace(mix, weights=law.weights.shortened(mix.weights, level))})
        return state

    def has_rows_beyond(self, state: Any, level: int) -> Tensor:
        mixes = [(law, getattr(state, name)) for name, law in self._growing.items()]
        return torch.cat([law.weights.beyond(mix.weights, level) & (mix.counts > 0) for law, mix in mixes], 1).any(1)

    def is_full(self, state: Any) -> Tensor:
        mixes = [getattr(state, name) for name in self._growing]
        return torch.stack([is_full(mix.weights, mix.counts) for mix in mixes]).any(0)

    def record_laws(self, state: Any) -> Named:
        records = {name: law.record(getattr(state, name)) for name, law in self.laws.items()}
        return {f"{name}_{key}": values for name, record in records.items() for key, values in record.items()}

    def log_laws(self, state: Any) -> Tensor:
        return sum((law.log_prior(getattr(state, name)) for name, law in self.laws.items()), self.log_likelihood(state))

    @property
    def _growing(self) -> dict[str, CentredLaw]:
        return {name: law for name, law in self.laws.items() if isinstance(law, CentredLaw)}

"""What a static mixture asks of its components, bound to their data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.ops.rows.labels import by_label

CELLS_PER_CHUNK = 2**21

SplitGain = Callable[[Tensor, Tensor], Tensor]  # the log prior odds of one set of counts, split, against another


@dataclass(frozen=True)
class Members:
    values: Tensor  # the data, with latent values where they are intervals: (chain, column, row)
    labels: Tensor  # (chain, row)
    counts: Tensor  # (chain, component)
    statistics: Named  # whatever else the family sums over each component's rows


class ComponentFamily(ABC):
    """`base` is any record of the base measure's parameters. `atoms` are named tensors, (chain, component, ...)."""

    @abstractmethod
    def sample_base(self, chains: int, rng: Generator) -> Any: ...

    @abstractmethod
    def sample_atoms(self, base: Any, chains: int, components: int, rng: Generator) -> Named: ...

    @abstractmethod
    def simulate(self, atoms: Named, labels: Tensor, rng: Generator) -> Members:
        """Fresh values for rows with these labels."""

    @abstractmethod
    def observing(self, values: Tensor) -> Self:
        """The family whose data are each chain's own values, recorded as coarsely as the real ones."""

    @abstractmethod
    def prior_distributions(self) -> dict[str, Any]:
        """Those that Pyro can state, under the names of their records."""

    @abstractmethod
    def start(self, atoms: Named, rng: Generator) -> tuple[Named, Tensor]:
        """Atoms to start from, given a draw from the prior, and values that agree with the data."""

    @abstractmethod
    def allocate(self, atoms: Named, log_weights: Tensor, values: Tensor, rng: Generator) -> Members:
        """Draw the labels. log_weights: (chain, component), or for the shipped families (chain, row, component)."""

    @abstractmethod
    def update(self, base: Any, atoms: Named, members: Members, rng: Generator) -> tuple[Any, Named, Tensor]:
        """The next base, atoms and values. The atoms of empty components are drawn afresh."""

    def regroup(
        self, base: Any, atoms: Named, members: Members, split_gain: SplitGain, rng: Generator
    ) -> tuple[Named, Members, Named]:
        """Any move of many rows at once, with its acceptance. It may leave the atoms of empty components invalid."""
        return atoms, members, {}

    @abstractmethod
    def log_densities(self, atoms: Named, values: Tensor) -> Tensor:
        """Of each row under each atom, as (chain, component, row)."""

    def log_mixture(self, atoms: Named, log_masses: Tensor, values: Tensor) -> Tensor:
        """log Σ mass × density of each row, as (chain, row), in bounded memory."""
        total, step = torch.full_like(values[:, 0], -torch.inf), max(1, CELLS_PER_CHUNK // values.numel())
        for start in range(0, log_masses.shape[1], step):
            terms = self.log_densities({name: each[:, start : start + step] for name, each in atoms.items()}, values)
            total = torch.logaddexp(total, (terms + log_masses[:, start : start + step, None]).logsumexp(1))
        return total

    @abstractmethod
    def log_joint(self, base: Any, atoms: Named, members: Members) -> Tensor:
        """Of the base, the atoms, and the values given their labels."""

    @abstractmethod
    def record(self, base: Any, atoms: Named) -> Named: ...


def select_atoms(atoms: Named, order: Tensor) -> Named:
    """order: the old label of each new one, (chain, component)."""
    return {name: by_label(values, order) for name, values in atoms.items()}

"""What a model's sampler gives the drivers."""

from abc import abstractmethod
from typing import Any, Protocol, Self, runtime_checkable

from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.base.state import flatten


class Kernel(Protocol):
    """A sampler, as a frozen dataclass that holds the data and the prior.

    Its state is a frozen dataclass of tensors, or of further such records, whose first axis is the chain. A method
    never changes a state in place, and draws from `rng` alone. Checkpoints, resuming and sharding rest on that.
    """

    @abstractmethod
    def sample_prior(self, chains: int, rng: Generator) -> Any:
        """A state drawn from the prior."""

    @abstractmethod
    def simulate(self, state: Any, rng: Generator) -> tuple[Self, Any]:
        """New data for each chain, given its state.

        Returns the kernel that has observed them, and the state with whatever latent values go with them.
        """

    @abstractmethod
    def sweep(self, state: Any, rng: Generator) -> tuple[Any, Named]:
        """The next state and each Metropolis move's acceptance rate, (chain,). Makes no host read."""

    @abstractmethod
    def log_joint(self, state: Any) -> Tensor:
        """The log density of the state and the data, up to a constant, (chain,)."""

    def initial_state(self, chains: int, rng: Generator) -> Any:
        """A dispersed start. By default, a draw from the prior."""
        return self.sample_prior(chains, rng)

    def record(self, state: Any) -> Named:
        """What to keep of a state. By default, every tensor."""
        return {name.replace(".", "_"): values for name, values in flatten(state).items()}


class Repeatable(Protocol):
    """A kernel that, if it `is_repeatable`, can make many sweeps in one call."""

    is_repeatable: bool

    def repeat(self, state: Any, sweeps: int, rng: Generator) -> tuple[Any, Named]:
        """As `sweep`, with the rates' means."""


@runtime_checkable
class Easing(Protocol):
    def easing_sweep(self, state: Any, rng: Generator, progress: float) -> tuple[Any, Named]:
        """What stands in for `sweep` early in warm-up, as `progress` goes from 0 to 1. It need not be invariant.

        A GPU replays these sweeps as graphs if the kernel also has `easing_stage(progress)`. That gives the number to
        pass for all the sweeps that do the same work as this one, or None if `progress` may come as a tensor.
        """

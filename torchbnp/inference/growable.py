"""What adaptive truncation asks of a kernel."""

from typing import Any, Protocol, Self

from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named


class Growable(Kernel, Protocol):
    """A kernel whose truncations are nested. Its sweep works at whichever level the state has."""

    @property
    def level(self) -> int:
        """That of `initial_state`."""

    def begin(self, state: Any) -> Any:
        """Whatever running sums let the three methods below work without visiting the earlier atoms."""

    def add_atoms(self, state: Any, running: Any, level: int, rng: Generator) -> tuple[Any, Named]:
        """Draw from the prior what the level after `level` adds: the new sums, and a record of (particle, new, ...)."""

    def log_likelihood(self, running: Any) -> Tensor:
        """(particle,)."""

    def predictive(self, running: Any) -> Tensor:
        """The density at the points that the predictive discrepancy watches, (particle, point)."""

    def absorb(self, state: Any, running: Any, added: Named, rng: Generator) -> Any:
        """The state with the added atoms, joined along their second axis, as its own."""

    def at_level(self, level: int) -> Self:
        """The kernel that starts there."""

    def shortened(self, state: Any, level: int) -> Any:
        """The state as a shorter level would weigh its atoms, for `begin` and `log_likelihood` alone."""

    def has_rows_beyond(self, state: Any, level: int) -> Tensor:
        """Whether an atom that a shorter level lacks is occupied, (particle,)."""

    def is_full(self, state: Any) -> Tensor:
        """Whether every atom is occupied, (particle,)."""

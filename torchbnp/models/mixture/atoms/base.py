"""What a fit asks of its components."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.distributions import draws
from torchbnp.modelling.draws import Draws
from torchbnp.models.mixture.problem import MixtureProblem

# Summaries use all draws while that takes few enough (draw, component, point) cells, and evenly spaced ones beyond.
CELLS, FEWEST_DRAWS = 1.5e9, 1000  # on fewer draws, chance alone would keep a table from its aims
UNFUSED = 6  # the cost of a point in plain PyTorch, against the fused density kernel


@dataclass(frozen=True)
class Atoms(ABC):
    problem: MixtureProblem
    draws: Draws

    cells_per_row = 1  # that `row_log_likelihoods` holds for each draw

    @abstractmethod
    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        """Under each draw's whole mixture, per unit of the user's: (chain, draw, row)."""

    @abstractmethod
    def by_component(self, rows: Records, kept: slice) -> Tensor:
        """Log likelihoods as (chain × draw, component, row), up to a constant for each row."""

    @abstractmethod
    def simulate(self, atoms: Tensor, rng: Generator) -> Floats:
        """A recorded row from each of these atoms, which are numbered through all draws."""

    @abstractmethod
    def distribution(self, kept: slice, used: Tensor) -> Distribution:
        """Of a row under each `used` atom of the kept draws."""

    def new_labels(self, kept: slice, rng: Generator) -> Tensor:
        """For a replicate of the data: (chain, draw, row)."""
        return draws.categorical(self.draws.tensor("log_weights", kept), len(self.problem.data), rng)

    def cost(self, rows: Records) -> float:
        """Of their likelihood under one component, in points of the fused density kernel."""
        return 10 * len(rows)

    def affordable(self, points: float) -> slice:
        """The draws on which to evaluate every component at so many points."""
        components = self.draws.posterior.sizes["component"]
        return self.draws.thinned(max(FEWEST_DRAWS, int(CELLS / (points * components))))

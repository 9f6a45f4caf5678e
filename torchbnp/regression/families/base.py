"""What every family gives the sampler, and the results."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Self

from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.responses import Responses


@dataclass(frozen=True)
class Family(ABC):
    """lines: the data, (1 or chain, line, row).
    gap_sd: of the half-normal prior on each of the family's own parameters. They are called `gaps`, (chain, gap),
        after those between an ordinal response's cut-offs.
    is_rough: whether the CPU may take a row's likelihood in single precision, which suits rows of few observations.
    """

    lines: Tensor
    gap_sd: float = field(default=5.0, kw_only=True)
    is_rough: bool = field(default=True, kw_only=True)

    is_quadratic: ClassVar[bool] = False  # its log likelihood is, so that warm-up has nothing to fit
    has_spread: ClassVar[bool] = False  # its one gap is the sd of its errors
    is_additive: ClassVar[bool] = False  # rows with the same predictor can be pooled by adding their lines

    @property
    @abstractmethod
    def code(self) -> int:
        """For the fused kernel."""

    @abstractmethod
    def log_likelihood(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        """Of all the rows, up to a constant: (chain,)."""

    @abstractmethod
    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's score, and its curvature, which is minus the second derivative."""

    @abstractmethod
    def simulate(self, predictor: Tensor, gaps: Tensor, rng: Generator) -> Self:
        """With new data for each chain."""

    @property
    def gap_count(self) -> int:
        return 0

    @property
    def walked_gaps(self) -> int:
        """How many of them the sampler moves."""
        return self.gap_count

    def rough_gaps(self) -> Tensor:
        """A start for them, (1 or chain, gap)."""
        return self.lines.new_full((1, self.gap_count), 0.5)

    def sample_gaps(self, chains: int, rng: Generator) -> Tensor:
        return self.gap_sd * draws.normal(self.lines, rng, (chains, self.gap_count)).abs()

    def log_gap_prior(self, gaps: Tensor) -> Tensor:
        return -gaps.square().sum(1) / (2 * self.gap_sd**2)

    def spread(self, gaps: Tensor) -> Tensor:
        """The curvature is in proportion to its inverse square: (chain, 1)."""
        return gaps if self.has_spread else gaps.new_ones(len(gaps), 1)


@dataclass(frozen=True)
class ResponseFamily(Family):
    """One that `torchbnp.Regression` offers, other than the normal."""

    @classmethod
    @abstractmethod
    def lines_of(cls, values: Tensor, sizes: Tensor) -> Tensor:
        """From each row's recorded value to (line, row). sizes: each row's number of trials, or of levels."""

    @abstractmethod
    def rough_intercept(self, offset: Tensor) -> float:
        """About which the intercept's prior is centred."""

    @abstractmethod
    def named_gaps(self, gaps: Tensor) -> Named:
        """As they are recorded."""

    @abstractmethod
    def responses(self, predictor: Tensor, record: Named, trials: Tensor) -> Responses:
        """predictor: (chain, draw, row). record: has the `named_gaps`. trials: (row,), which may be unknown, as NaN."""

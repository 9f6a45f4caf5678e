"""Normal errors, whose sd is learnt, or whose variance is known for each row."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.ops.primitives.lanes.cpu import dot, lane, lanes
from torchbnp.ops.runtime.jit import Array, inline, leaf
from torchbnp.regression.families.base import Family
from torchbnp.regression.fused_layout import GAUSSIAN, KNOWN_VARIANCE


@dataclass(frozen=True)
class KnownVariance(Family):
    """Normal estimates with known errors. The lines are the estimates and their precisions."""

    is_quadratic = True

    @property
    def code(self) -> int:
        return KNOWN_VARIANCE

    def log_likelihood(self, predictor: Tensor, gaps: Tensor) -> Tensor:
        estimate, precision = self.lines.unbind(1)
        spread = self.spread(gaps)
        return (-0.5 * precision * ((estimate - predictor) / spread).square() - spread.log()).sum(1)

    def derivatives(self, predictor: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
        precision = self.lines[:, 1] / self.spread(gaps) ** 2
        return precision * (self.lines[:, 0] - predictor), precision.expand_as(predictor)

    def simulate(self, predictor: Tensor, gaps: Tensor, rng: Generator) -> Self:
        precision = self.lines[:, 1].expand_as(predictor)
        estimate = predictor + self.spread(gaps) * draws.normal(predictor, rng) * precision.rsqrt()
        return replace(self, lines=torch.stack([estimate, precision], 1))


@dataclass(frozen=True)
class Gaussian(KnownVariance):
    """Each row's variance is the square of the one gap, over its precision.

    is_held: something else draws the gap, as a mixture of errors does.
    """

    is_held: bool = False

    has_spread = True

    @property
    def code(self) -> int:
        return GAUSSIAN

    @property
    def gap_count(self) -> int:
        return 1

    @property
    def walked_gaps(self) -> int:
        return 0 if self.is_held else 1


@inline
def normal_fit(squares: float, rows: int, spread: float) -> float:
    return -0.5 * squares / spread**2 - float(rows) * math.log(spread)


@leaf
def squares_of(lines: Array, predictor: Array, terms: Array) -> float:
    """The residuals' weighted sum of squares."""
    for row in range(lane(), predictor.shape[0], lanes()):
        terms[row] = (lines[0, row] - predictor[row]) ** 2
    return dot(terms, lines[1], terms.shape[0])

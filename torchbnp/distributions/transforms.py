"""The functions of a response that a regression can undo, so that its results are in the response's own units."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import transforms

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class Logarithm:
    """z = log(y + shift) / log(base)."""

    shift: float
    base: float

    def forward(self, values: Tensor) -> Tensor:
        return (values + self.shift).log() / math.log(self.base)

    def inverse(self, transformed: Tensor) -> Tensor:
        return (transformed * math.log(self.base)).exp() - self.shift

    def log_slope(self, values: Tensor) -> Tensor:
        return -((values + self.shift) * math.log(self.base)).log()

    def normal_mean(self, means: Tensor, sds: Tensor) -> Tensor:
        """E y, where z is normal."""
        return self.inverse(means + math.log(self.base) * sds**2 / 2)

    def inverse_steps(self) -> list[transforms.Transform]:
        scaling = transforms.AffineTransform(0.0, math.log(self.base))
        return [scaling, transforms.ExpTransform(), transforms.AffineTransform(-self.shift, 1.0)]


@dataclass(frozen=True)
class Root:
    """z = √(y + shift). A negative z stands for the smallest y."""

    shift: float

    def forward(self, values: Tensor) -> Tensor:
        return (values + self.shift).sqrt()

    def inverse(self, transformed: Tensor) -> Tensor:
        return transformed.clamp(min=0) ** 2 - self.shift

    def log_slope(self, values: Tensor) -> Tensor:
        """At the smallest y it is infinite, so there the density is left as that of z."""
        return torch.where(values + self.shift > 0, -(2 * self.forward(values)).log(), 0.0)

    def normal_mean(self, means: Tensor, sds: Tensor) -> Tensor:
        ratio = means / sds
        density = (-(ratio**2) / 2 - LOG_ROOT_TWO_PI).exp()
        return (means**2 + sds**2) * torch.special.ndtr(ratio) + means * sds * density - self.shift

    def inverse_steps(self) -> list[transforms.Transform]:
        squaring = transforms.PowerTransform(torch.tensor(2.0, dtype=torch.float64))
        return [squaring, transforms.AffineTransform(-self.shift, 1.0)]

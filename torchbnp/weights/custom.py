"""Sticks whose shapes a user describes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.weights.settings import StickWeights
from torchbnp.weights.sticks import BetaSticks


@dataclass(frozen=True)
class CustomSticks(BetaSticks):
    settings: StickWeights

    @property
    def conjugate_prior(self) -> None:
        return None

    def _shapes(self, values: Named, position: Tensor) -> tuple[Tensor, Tensor]:
        parameters = {name: self._value(values, name, position) for name in self.parameters}
        a, b = self.settings.shapes(parameters, position + 1)
        zeros = torch.zeros_like(position)
        return zeros + a, zeros + b

"""The stationary process's density at one period, given its neighbours on both sides."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.normal import LOG_ROOT_TWO_PI

NODES = 32


class Process(NamedTuple):
    """Each is (..., component). Values of the process are (...)."""

    log_weights: Tensor
    means: Tensor
    spreads: Tensor
    correlations: Tensor

    def log_between(self, before: Tensor, now: Tensor, after: Tensor) -> Tensor:
        """log p(now | before, after). A neighbour that is NaN lies beyond the series' end.

        This is p(now | before) p(after | now) over its integral, a mean over quantiles of p(now | before).
        """
        forward = self._given(before)
        log_ends = torch.stack([self._given(node).log_density(after) for node in forward.quantiles().unbind(-1)])
        log_integral = log_ends.logsumexp(0) - log_ends.new_tensor(NODES).log()
        return forward.log_density(now) + torch.where(
            after.isnan(), 0, self._given(now).log_density(after) - log_integral
        )

    def _given(self, last: Tensor) -> "_Normals":
        """The distribution of the next value."""
        is_known = ~last.isnan()[..., None]
        distance = torch.where(is_known, (last[..., None] - self.means) / self.spreads, 0)
        slope = is_known * self.correlations
        log_weights = (self.log_weights - distance.square() / 2).log_softmax(-1)
        return _Normals(log_weights, self.means + slope * distance * self.spreads, self.spreads * (1 - slope**2).sqrt())


class _Normals(NamedTuple):
    log_weights: Tensor
    means: Tensor
    spreads: Tensor

    def log_density(self, values: Tensor) -> Tensor:
        squares = ((values[..., None] - self.means) / self.spreads).square()
        return (self.log_weights - squares / 2 - self.spreads.log()).logsumexp(-1) - LOG_ROOT_TWO_PI

    def quantiles(self) -> Tensor:
        """Equally likely points, (..., node): each component has its share of them, at its own quantiles."""
        weights = self.log_weights.exp()
        ends = weights.cumsum(-1)
        places = ((torch.arange(NODES).to(ends) + 0.5) / NODES).expand(*ends.shape[:-1], -1).contiguous()
        label = torch.searchsorted(ends, places)
        within = 1 - (ends.gather(-1, label) - places) / weights.gather(-1, label)
        normal = torch.special.ndtri(within.clamp(1e-9, 1 - 1e-9))
        return self.means.gather(-1, label) + self.spreads.gather(-1, label) * normal

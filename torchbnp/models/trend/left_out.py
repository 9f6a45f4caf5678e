"""The stationary process's density at one period, given its neighbours on both sides."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI

NODES = 16  # of each neighbour's quantiles, and twice as many evenly spaced
MARGIN = 3  # sds of a component, beyond those quantiles


class Process(NamedTuple):
    """Each is (..., component). Values of the process are (...)."""

    log_weights: Tensor
    means: Tensor
    spreads: Tensor
    correlations: Tensor

    def log_between(self, before: Tensor, now: Tensor, after: Tensor) -> Tensor:
        """log p(now | before, after). A neighbour that is NaN lies beyond the series' end.

        The process is reversible, so this is p(now | before) p(now | after) / p(now) over its integral. The quantiles
        resolve narrow peaks, and the even nodes whatever lies between neighbours that are far apart.
        """
        forward, backward, alone = self.given(before), self.given(after), self.given(before * torch.nan)

        def log_kernel(values: Tensor) -> Tensor:
            return forward.log_density(values) + backward.log_density(values) - alone.log_density(values)

        quantiles, margin = torch.cat([forward.quantiles(), backward.quantiles()], -1), MARGIN * self.spreads[..., :1]
        low, high = quantiles.amin(-1, True) - margin, quantiles.amax(-1, True) + margin
        even = low + (high - low) * torch.linspace(0, 1, 2 * NODES).to(low)
        nodes = torch.cat([quantiles, even], -1).sort(-1).values
        heights = torch.stack([log_kernel(node) for node in nodes.unbind(-1)], -1)
        peak = heights.amax(-1, True)
        log_integral = torch.trapezoid((heights - peak).exp(), nodes).log() + peak[..., 0]
        return log_kernel(now) - torch.where(before.isnan() | after.isnan(), 0, log_integral)

    def given(self, last: Tensor) -> "_Normals":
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
        normal = torch.special.ndtri(within.clamp(0.01, 0.99))
        return self.means.gather(-1, label) + self.spreads.gather(-1, label) * normal

"""The likelihood of rows that are intervals, with their latent values integrated out."""

from torch import Tensor

from torchbnp.ops.normal.reference import log_normal_mass
from torchbnp.ops.runtime.dispatch import op


@op
def log_masses(lower: Tensor, upper: Tensor) -> Tensor:
    """Of the standard normal between bounds that are both (chain, row)."""
    return log_normal_mass(lower, upper)

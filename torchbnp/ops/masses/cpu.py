"""In single precision, but for the narrow and remote intervals."""

import math

from torch import Tensor

from torchbnp.ops.latents.cpu import rough_log_mass
from torchbnp.ops.normal.cpu import log_normal_mass
from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import Array, kernel, leaf, vectorise


def log_masses(lower: Tensor, upper: Tensor) -> Tensor:
    result = empty(*lower.shape)
    launch(masses_kernel, lower, upper, result)
    return result


@kernel
def masses_kernel(lower: Array, upper: Array, result: Array) -> None:
    for c in range(len(lower)):
        _set_rough(lower[c], upper[c], result[c])
        for row in range(lower.shape[1]):
            if math.isnan(result[c, row]):
                result[c, row] = (
                    log_normal_mass(lower[c, row], upper[c, row]) if lower[c, row] < upper[c, row] else -math.inf
                )


@leaf
def _set_rough(lower: Array, upper: Array, result: Array) -> None:
    vectorise()
    for row in range(len(lower)):
        result[row] = rough_log_mass(lower[row], upper[row])

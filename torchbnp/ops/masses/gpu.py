"""A thread for each row."""

from torch import Tensor

from torchbnp.ops.normal.gpu import log_normal_mass
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index


def log_masses(lower: Tensor, upper: Tensor) -> Tensor:
    result = lower.new_empty(lower.shape)
    launch(_masses_kernel, result.shape, lower, upper, result)
    return result


def _masses_kernel(c: Index, row: Index, lower: Array, upper: Array, result: Array) -> None:
    result[c, row] = log_normal_mass(lower[c, row], upper[c, row])

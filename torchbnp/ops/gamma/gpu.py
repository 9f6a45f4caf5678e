"""The upper incomplete gamma function and its inverse, by the CPU's own formulas, with a thread for each value."""

import torch
from torch import Tensor

from torchbnp.ops.gamma.cpu import value_or_inverse
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index


def log_upper_gamma(shape: Tensor, log_x: Tensor) -> Tensor:
    return _elementwise(shape, log_x, False)


def invert_upper_gamma(shape: Tensor, target: Tensor) -> Tensor:
    return _elementwise(shape, target, True)


def _elementwise(shape: Tensor, argument: Tensor, inverse: bool) -> Tensor:
    shape, argument = torch.broadcast_tensors(shape, argument)
    result = shape.new_empty(shape.shape)
    launch(_gamma_kernel, (result.numel(),), shape.flatten(), argument.flatten(), inverse, result.view(-1))
    return result


def _gamma_kernel(i: Index, shapes: Array, arguments: Array, inverse: bool, result: Array) -> None:
    result[i] = value_or_inverse(shapes[i], arguments[i], inverse)

"""Small tensors that a sweep needs."""

import functools
from typing import Any

import torch
from torch import Tensor


@functools.cache
def constant(values: tuple[Any, ...], device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """Copied to the device once and kept, since a graph may hold no copy from the host. Never write to it."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def integers(values: tuple[Any, ...], device: torch.device, dtype: torch.dtype = torch.int32) -> Tensor:
    return constant(values, device, dtype)
